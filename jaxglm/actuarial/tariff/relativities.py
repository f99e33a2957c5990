"""One-way tables, a model's relativities, and which levels could be merged."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxglm.actuarial.tariff.axes import steps_axis
from jaxglm.actuarial.tariff.experience import experience
from jaxglm.actuarial.tariff.inherited import Inherited
from jaxglm.actuarial.tariff.rating import Rating, by_term, link_of, with_interval
from jaxglm.actuarial.totals import CLAIM_COUNTS, read_columns, totals
from jaxglm.data.opening import as_table
from jaxglm.design.coding import Variable
from jaxglm.design.frames import Frame
from jaxglm.engine.algebra.information import Covariance
from jaxglm.errors import InputError, check_choice, nearest
from jaxglm.formula.syntax import parse, quote_name
from jaxglm.formula.values import numbers
from jaxglm.models.fit import Fit, covariance_of, has_rows, model_of, rows_of
from jaxglm.models.model import Model
from jaxglm.models.penalties.surviving import NO_DIFFERENCE
from jaxglm.models.predict import normal_quantile
from jaxglm.models.rows import RowSource
from jaxglm.models.sandwich import KINDS

_MOST_PAIRED_LEVELS = 500
_NO_VARIANCE = 1e-16


def one_way(
    data: Any,
    by: Any,
    claims: str,
    exposure: str | None = None,
    cost: str | None = None,
    *,
    freq_weights: str | None = None,
) -> pd.DataFrame:
    """Exposure, claims and cost by level, with no model.

    Claims with no exposure count, with a warning. Rows with a missing value are left out.

    Parameters
    ----------
    data : table
        The policies or cells.
    by : str or list of str
        The columns or expressions to sum by.
    claims : str
        The column with the number of claims.
    exposure : str, optional
        The column of exposures. By default each row counts as 1.
    cost : str, optional
        The column with each row's total cost. A missing cost counts as 0 where there is no claim.
    freq_weights : str, optional
        The column that says how often each row occurs, as in `glm`.

    Returns
    -------
    pandas.DataFrame
        A row for each occupied level or cell, with the sums `exposure` and `claims`, and `frequency` = claims
        / exposure. With `cost`, it also has the sum `cost`, `severity` = cost / claims, and `pure_premium` =
        cost / exposure.

    Examples
    --------
    >>> import jaxglm as jg
    >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
    >>> jg.one_way(rows, "zone", "N", "t")  # doctest: +NORMALIZE_WHITESPACE
          exposure  claims  frequency
    zone
    a          4.0     8.0        2.0
    b          4.0    24.0        6.0
    """
    return with_ratios(experience_by(data, by, claims, exposure, cost, freq_weights, "`one_way`"))


def experience_by(
    data: Any,
    by: Any,
    claims: str,
    exposure: str | None,
    cost: str | None,
    freq_weights: str | None,
    purpose: str,
) -> pd.DataFrame:
    """The sums of exposure, claims and any cost in each occupied cell."""
    table = as_table(data)
    others = []
    if cost is not None:
        amount, count = (quote_name(name) for name in table.require([cost]) + table.require([claims]))
        others = [parse(f"ifelse(is.na({amount}) & {count} == 0, 0, {amount} + 0)")]

    def columns(frame: Frame) -> dict[str, Any]:
        found = {"exposure": 1.0 if frame.exposure is None else frame.exposure, "claims": frame.response}
        return {**found, "cost": numbers(frame.values[others[0].key])} if others else found

    allowed = CLAIM_COUNTS._replace(needs_exposure=False)
    frames, grouping = read_columns(
        table, purpose, claims, exposure, by, allowed, others=others, freq_weights=freq_weights
    )
    return totals(frames, grouping, columns)


def with_ratios(sums: pd.DataFrame) -> pd.DataFrame:
    sums = sums.assign(frequency=sums.claims / sums.exposure)
    if "cost" not in sums:
        return sums
    return sums.assign(
        severity=sums.cost / sums.claims.where(sums.claims > 0), pure_premium=sums.cost / sums.exposure
    )


def rating_on(source: RowSource, values: Mapping[str, Any] | None = None) -> Rating:
    """A model saved in format 1 has no ranges of its own, so it takes those of the rows."""
    return Rating([dataclasses.replace(source.model, schema=source.ranged_schema())], values)


def _factored(matrix: np.ndarray) -> Covariance:
    """A sandwich can be singular, as with few clusters, so it may have no Cholesky factor."""
    if not np.isfinite(matrix).all():
        return Covariance(np.full(len(matrix), np.nan), np.zeros((len(matrix), 0)))
    # On the scale of correlations, so that a column's units cost the others no digits.
    scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    variances, directions = np.linalg.eigh(matrix / scale / scale[:, None])
    return Covariance(np.zeros(len(matrix)), scale[:, None] * directions * np.sqrt(variances.clip(0)))


def _with_errors(fit: Fit, kind: str, cluster: str | None) -> Model:
    """The fit's model, with the covariance that was asked for in place of its own."""
    check_choice("kind", kind, KINDS)
    model = model_of(fit, "relativities")
    if cluster is not None:
        rows_of(fit, "relativities(cluster=)")
    elif kind == "expected" or kind == "observed" and model.has_observed_errors:
        return model
    else:
        rows_of(fit, "relativities(kind=)")
    covariance = _factored(covariance_of(fit, kind, cluster))
    return dataclasses.replace(model, estimates=dataclasses.replace(model.estimates, covariance=covariance))


def relativities(
    fit: Fit,
    level: float = 0.95,
    *,
    values: Mapping[str, Any] | None = None,
    data: Any = None,
    kind: str = "expected",
    cluster: str | None = None,
) -> pd.DataFrame:
    """The factor by which each level multiplies the base level's rate, with the other terms held equal.

    A relativity is exp(d), where d is the term's part of the linear predictor less that at its base. The
    interval is exp(d ± z se(d)), for the normal quantile z at (1 + `level`) / 2. A number gives a curve that
    is 1 near its median, and an imposed offset is a term with the offset's own factor. Bands of `steps` with
    no jump between them are listed as one.

    Parameters
    ----------
    fit : Fit
        A log-link fit, or a saved one.
    level : float, default 0.95
        The confidence level of the intervals.
    values : mapping, optional
        The points at which to list a number, as in `{"age": [20, 40]}`. By default they are its own values
        if it has few, and else some round ones.
    data : table, optional
        The rows for `one_way`, `exposure` and `claims`. By default they are the fitted rows. A saved model
        has none, so without `data` those columns are NaN.
    kind : {"expected", "observed", "HC0", "HC1", "HC3"}, default "expected"
        The covariance behind the intervals, as in `Fit.vcov`. A sandwich, such as "HC0", holds for
        overdispersed claims too. It comes from the fitted rows, never from `data`.
    cluster : str, optional
        A column to cluster that covariance by, as in `Fit.vcov`.

    Returns
    -------
    pandas.DataFrame
        Indexed by term and level, the base too, with the columns:

        - `relativity`, `lower`, `upper`: the factor and its interval. A cell that had no rows is NaN, and
          so are a lasso's limits.
        - `combined`: the relativity times those of the term's margins. It is there only if the model has an
          interaction beside its margins.
        - `one_way`: the level's claims / exposure over the base level's.
        - `exposure`, `claims`: the totals at the level, or nearest to the point.

    Examples
    --------
    >>> import jaxglm as jg
    >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
    >>> fit = jg.glm("N ~ zone", rows, exposure="t")
    >>> jg.relativities(fit).round(2)  # doctest: +NORMALIZE_WHITESPACE
                relativity  lower  upper  one_way  exposure  claims
    term level
    zone a             1.0   1.00   1.00      1.0       4.0     8.0
         b             3.0   1.35   6.68      3.0       4.0    24.0
    >>> jg.relativities(fit, kind="HC0").upper.round(2).tolist()
    [1.0, 12.93]
    """
    quantile = normal_quantile(level)
    model = _with_errors(fit, kind, cluster)
    source = rows_of(fit, "relativities", data) if data is not None or has_rows(fit) else None
    if source is None:
        rating = Rating([model], values)
    else:
        rating = rating_on(dataclasses.replace(source, model=model), values)
    tables = []
    for term, seen in zip(rating.all_terms, experience(rating.all_terms, source), strict=True):
        if isinstance(term, Inherited):
            own = {"relativity": term.relativities, "combined": term.relativities}
        else:
            own = with_interval(*rating.log_relativities(term, 0), quantile)
            own["combined"] = np.exp(rating.log_relativities(term, 0, with_margins=True)[0])
        rate = seen.claims / seen.exposure
        # With a prior the base level's relativity need not be 1, and the two columns should agree there.
        scale = 1.0 if model.recipe.prior is None or term.is_imposed else own["relativity"][term.base]
        tables.append(seen.assign(**own, one_way=scale * rate / (rate[term.base] or np.nan)))
    columns = ["relativity", "lower", "upper", "combined", "one_way", "exposure", "claims"]
    if all(len(rating.margins(term)) == 1 for term in rating.terms):
        columns.remove("combined")
    return by_term(rating, tables, columns)


def _distinct_levels(model: Model, factor: Variable) -> tuple[list[Any], np.ndarray]:
    """Their labels, and for each a place among the factor's own levels."""
    if factor.kind != "steps":
        return factor.levels or [], np.arange(factor.size)
    axis = steps_axis([(model, factor)], factor.name)
    return axis.labels, np.unique(axis.bands, return_index=True)[1]


def compare_levels(fit: Fit, term: str, level: float = 0.95) -> pd.DataFrame:
    """Compare each pair of a factor's levels, to find those that could be merged.

    For the difference d of two levels' log relativities, (d / se(d))^2 is tested as chi-square on 1 degree
    of freedom. Each is a Wald test on its own, with no allowance for there being many.

    Parameters
    ----------
    fit : Fit
        A log-link fit, or a saved one.
    term : str
        A factor or an interaction of factors, as the model names it. It may have up to 500 levels, and must
        not be part of a larger interaction.
    level : float, default 0.95
        The confidence level of the intervals and of `differ`.

    Returns
    -------
    pandas.DataFrame
        Indexed by `level` and `other`, with the largest p-value first, and the columns:

        - `ratio`, `lower`, `upper`: the relativity of `level` over that of `other`, with its interval.
        - `pvalue`: that of the test that the ratio is 1. It is NaN where a constraint fixes the ratio.
        - `differ`: whether the p-value is below 1 less the confidence level, or a fixed ratio is not 1.

    Examples
    --------
    >>> import jaxglm as jg
    >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
    >>> fit = jg.glm("N ~ zone", rows, exposure="t")
    >>> jg.compare_levels(fit, "zone").round(3)  # doctest: +NORMALIZE_WHITESPACE
                 ratio  lower  upper  pvalue  differ
    level other
    a     b      0.333   0.15  0.742   0.007    True
    """
    model = model_of(fit, "compare_levels")
    quantile = normal_quantile(level)
    terms = {t.name: t for t in model.coding.terms if t.has_only_factors}
    if term not in terms:
        raise InputError(f"The model has no term of factors called `{term}`. {nearest(term, terms)}")
    own = terms[term]
    levels, positions = zip(*(_distinct_levels(model, factor) for factor in own.rating_factors), strict=True)
    shape = list(map(len, levels))
    if larger := [other.name for other in model.coding.terms if own.keys < other.keys]:
        raise InputError(
            f"The effect of `{term}` depends on the other part of `{larger[0]}`. Compare that term's cells, "
            "or drop it."
        )
    if math.prod(shape) > _MOST_PAIRED_LEVELS:
        raise InputError(
            f"`{term}` has {math.prod(shape):,} levels, too many to list in pairs. Sort `relativities` "
            "instead."
        )
    labels = levels[0] if len(levels) == 1 else [cell[::-1] for cell in itertools.product(*levels[::-1])]
    places = np.unravel_index(np.arange(len(labels)), shape, order="F")
    codes = {
        factor.key: position[place]
        for factor, position, place in zip(own.rating_factors, positions, places, strict=True)
    }
    rows = model.coding.rows(
        codes, len(labels), [other for other in model.coding.terms if other.keys <= own.keys]
    )
    first, second = np.triu_indices(len(labels), 1)
    with np.errstate(all="ignore"):
        contrasts = rows[first] - rows[second]
        value, variance = link_of(model, contrasts)
        value[model.estimates.undetermined(contrasts) & np.isfinite(value)] = np.nan
        is_fixed = (variance < _NO_VARIANCE) & (model.penalisation is not None)
        pvalue = np.where(is_fixed, np.nan, special.chdtrc(1, value**2 / variance))
    differ = np.where(is_fixed, np.abs(value) > NO_DIFFERENCE, pvalue < 1 - level)
    index = pd.MultiIndex(
        [pd.Index(labels, tupleize_cols=False)] * 2, [first, second], names=["level", "other"]
    )
    table = pd.DataFrame(with_interval(value, variance, quantile), index).rename(
        columns={"relativity": "ratio"}
    )
    return table.assign(pvalue=pvalue, differ=differ).sort_values("pvalue", ascending=False, kind="stable")
