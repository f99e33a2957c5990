"""Ranking the columns and interactions that a model lacks."""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxglm.data.columns import Factor, is_missing
from jaxglm.data.dates import is_date
from jaxglm.design.prior import PRIOR_RATE
from jaxglm.design.recipe import Recipe
from jaxglm.design.roles import column_node
from jaxglm.display import explained
from jaxglm.engine.estimation.joint.score import Score
from jaxglm.errors import InputError, nearest
from jaxglm.formula.terms import Formula, term_keys, term_text
from jaxglm.inference.factor_pairs import factor_pair_scores
from jaxglm.inference.score import Scorer
from jaxglm.models.fit import Fit, rows_of
from jaxglm.models.rows import Rows, RowSource

_MOST_LEVELS = 1000
_FEWEST_IDENTIFIERS = 20
"""Fewer labels than this may be a factor in a table of totals, with a row for each level."""
_CHANCE_REPEATS = 5
"""Whole numbers are identifiers if none repeats, where chance would give this many equal pairs."""
_UNDERFLOW = 1e-300
_FURTHER_TERMS = 20
"""Of the tail's series. Where it is used, each is under a thirtieth of the one before."""


class _Look(NamedTuple):
    """One column in one block. The `fault` is what keeps it from being a term, if the block is typical."""

    rows: float
    has_missing: bool
    fault: str | None


def _label_fault(column: Factor, rows: float) -> str | None:
    labels = column.present()
    if column.kind == "date" or labels and all(isinstance(text, str) and is_date(text) for text in labels):
        return "it holds dates"
    if len(labels) >= _FEWEST_IDENTIFIERS and len(labels) > rows / 2:
        return "it looks like an identifier"
    return f"it has over {_MOST_LEVELS:,} levels" if len(labels) > _MOST_LEVELS else None


def _number_fault(column: np.ndarray, rows: float) -> str | None:
    if rows < _FEWEST_IDENTIFIERS or not np.isfinite(column).all() or (column != np.rint(column)).any():
        return None
    span = float(column.max()) - float(column.min()) + 1
    is_crowded = rows * (rows - 1) / 2 >= _CHANCE_REPEATS * span
    if is_crowded and span >= rows and len(pd.unique(column)) == rows:
        return "it looks like an identifier"
    return None


def _look(key: str, rows: Rows) -> _Look:
    if not len(rows):
        return _Look(0, False, None)
    column = rows.frame.values[key]
    count = float(rows.frame.counted(np.ones(len(rows))).sum())
    fault = _label_fault(column, count) if isinstance(column, Factor) else _number_fault(column, count)
    return _Look(count, bool(is_missing(column).any()), fault)


def _column_fault(source: RowSource, name: str) -> str | None:
    """Judged on the fitted rows. The largest block stands for them, so that no values leave a cluster."""
    node = column_node(name)
    try:
        looks = source.having(node, allow_missing=True).gather(functools.partial(_look, node.key))
    except InputError as error:
        return str(error).rstrip(".")
    if any(look.has_missing for look in looks):
        return "it has missing values"
    return max(looks, key=lambda look: look.rows).fault


def _reserved(source: RowSource) -> dict[str, str]:
    """Why each column that has another part in the fit is no term."""
    recipe = source.model.recipe
    options = source.model.options
    weights = [name for name in (options.weights, options.freq_weights) if name is not None]
    parts = {
        "it is in an offset": recipe.formula.offsets,
        "it groups a random effect": recipe.grouping,
        "it is in the response": [recipe.formula.response],
        "it is the exposure": [recipe.exposure],
        "it holds the weights": list(map(column_node, weights)),
    }
    reserved = dict.fromkeys(source.table.row_labels, "it holds the rows' names")
    for reason, nodes in parts.items():
        names = recipe.scope.columns([node for node in nodes if node is not None], learning=False)
        reserved |= dict.fromkeys(names, reason)
    return reserved


def _chosen(columns: str | Iterable[str] | None, names: list[str], recipe: Recipe) -> list[str]:
    if columns is None:
        used = [*recipe.scope.columns(recipe.formula.variables, learning=False), PRIOR_RATE.value]
        return [name for name in dict.fromkeys(names) if name not in used]
    if not isinstance(columns, Iterable):
        raise InputError(f"`columns` must be a column's name or a list of names, not {columns!r}.")
    chosen = [columns] if isinstance(columns, str) else list(dict.fromkeys(map(str, columns)))
    for name in chosen:
        if name not in names:
            raise InputError(f"The fit's data has no column `{name}`. {nearest(name, names)}")
    return chosen


def _pairs(formula: Formula) -> list[str]:
    """The interaction of each two terms, once, unless the formula has it."""
    seen = set(map(term_keys, formula.terms))
    texts = []
    for first, second in itertools.combinations(formula.terms, 2):
        term = tuple({node.key: node for node in first + second}.values())
        if term_keys(term) not in seen:
            seen.add(term_keys(term))
            texts.append(term_text(term))
    return texts


def _score_or_fault(scorer: Scorer, text: str, known: Score | None = None) -> Score | str:
    try:
        score = known or scorer.score(text)
    except InputError as error:
        return str(error).rstrip(".")
    if score.df <= 0:
        return "it is constant, or the model already holds it"
    return "the information is not positive definite with it" if np.isnan(score.statistic) else score


def log_pvalue(statistic: float, df: int) -> float:
    """Of a chi-square. Where that underflows, it comes from the incomplete gamma's asymptotic series."""
    pvalue = special.chdtrc(df, max(statistic, 0))
    if pvalue > _UNDERFLOW:
        return math.log(pvalue)
    shape = df / 2
    x = statistic / 2
    terms = np.cumprod((shape - np.arange(1, math.ceil(shape) + _FURTHER_TERMS)) / x)
    return (shape - 1) * math.log(x) - x - math.lgamma(shape) + math.log1p(terms.sum())


def _ranking(scores: dict[str, Score], skipped: dict[str, str]) -> pd.DataFrame:
    order = sorted(scores, key=lambda text: log_pvalue(*scores[text]))
    statistic = np.array([scores[text].statistic for text in order], float)
    df = np.array([scores[text].df for text in order], int)
    table = pd.DataFrame(
        {"statistic": statistic, "df": df, "pvalue": special.chdtrc(df, statistic)},
        pd.Index(order, name="term"),
    )
    notes = ["Each row adds one term alone, and no p-value allows for the number of tests."]
    notes += [f"`{text.strip('`')}` is skipped: {reason}." for text, reason in skipped.items()]
    table = explained(table, " ".join(notes))
    table.attrs["skipped"] = skipped
    return table


def screen(fit: Fit, columns: str | Iterable[str] | None = None) -> pd.DataFrame:
    """Rank what a model lacks: each unused column, and the interaction of each pair of its terms.

    Each row is `score_test` of the term that labels it, added alone to the mean's formula. A column of
    numbers is tested as a straight line, and any other as a factor. The smallest p-value comes first, even
    among those that underflow to 0. The p-values do not allow for the number of tests.

    Parameters
    ----------
    fit : Fit
        A fit from `glm` or `glmm`, without a smooth, a penalty or a constraint.
    columns : str or list of str, optional
        The columns of the fit's data to try. By default, all that no term of the mean uses. The pairs are
        always tried, so `[]` gives them alone.

    Returns
    -------
    DataFrame
        The chi-square `statistic`, its `df` and the `pvalue`, indexed by term. What cannot be a term is
        noted below the table, and `attrs["skipped"]` maps it to the reason: the columns of the response,
        weights, exposure, offsets and groups; identifiers, dates and constants; columns with missing values
        or over 1,000 levels; and terms that the model already holds or that are too large to test.

    Examples
    --------
    >>> import jaxglm as jg
    >>> data = {"y": [1, 2, 6, 7], "fuel": list("dpdp"), "zone": list("aabb")}
    >>> ranked = jg.screen(jg.glm("y ~ 1", data))
    >>> ranked.statistic.round(2).to_dict()
    {'zone': 6.25, 'fuel': 0.25}
    >>> ranked.attrs["skipped"]
    {'y': 'it is in the response'}
    """
    source = rows_of(fit, "screen")
    recipe = source.model.recipe
    names = _chosen(columns, source.table.names, recipe)
    scorer = Scorer(fit, "screen")
    reserved = _reserved(source)
    found: dict[str, Score | str] = {}
    for name in names:
        text = column_node(name).text
        found[text] = reserved.get(name) or _column_fault(source, name) or _score_or_fault(scorer, text)
    known = factor_pair_scores(fit)
    for text in _pairs(recipe.formula):
        found[text] = _score_or_fault(scorer, text, known.get(text))
    return _ranking(
        {text: score for text, score in found.items() if not isinstance(score, str)},
        {text: fault for text, fault in found.items() if isinstance(fault, str)},
    )
