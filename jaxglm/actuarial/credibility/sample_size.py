"""Can the data carry the tariff? (Schmitter, 2004)"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.credibility.cell_variances import (
    cell_totals,
    exact_variances,
    overdispersion_of,
    rating_terms,
)
from jaxglm.actuarial.credibility.schmitter_bound import (
    excused_levels,
    level_table,
    stack,
    tables_from_counts,
)
from jaxglm.data.labels import label_text
from jaxglm.data.opening import as_table
from jaxglm.design.coding import CodedTerm, cell_of
from jaxglm.design.reading import warn_of_lost_rows
from jaxglm.display import Document, Printable, format_number
from jaxglm.errors import InputError, check_fraction, warn
from jaxglm.models.fit import Fit, fit_prepared, fit_table, model_of, state_of
from jaxglm.models.predict import normal_quantile
from jaxglm.models.prepare import Options, Prepared, parse_on, prepare
from jaxglm.models.repeating import repeated_rows

_FORMULA_OPTIONS = ("exposure", "weights", "env", "offset", "subset", "freq_weights")
_ROUNDING = 1e-9
"""Variances that differ by less than this share are equal."""


def full_credibility(tolerance: float = 0.1, probability: float = 0.95) -> int:
    """The number of claims at which one Poisson frequency is fully credible.

    It is (z / `tolerance`)^2, where z is the normal quantile at (1 + `probability`) / 2.

    Parameters
    ----------
    tolerance : float, default 0.1
        The error allowed in the estimate, as a share of the true frequency.
    probability : float, default 0.95
        The probability of staying within it.

    Returns
    -------
    int
        The number of claims, rounded up.

    References
    ----------
    Schmitter, H. (2004). The sample size needed for the calculation of a GLM tariff. A revised version of a
    paper at the 31st ASTIN Colloquium, Porto Cervo.

    Examples
    --------
    >>> import jaxglm as jg
    >>> jg.full_credibility(tolerance=0.1, probability=0.95)
    385
    """
    check_fraction("tolerance", tolerance)
    check_fraction("probability", probability)
    return math.ceil((normal_quantile(probability) / tolerance) ** 2)


@dataclass(frozen=True, repr=False, eq=False)
class ClaimsNeeded(Printable):
    """How far a sample must grow for every cell of a tariff to be accurate. `claims_needed` returns it.

    Variances are those of the logarithm of a cell's estimated frequency. Excused cells are never the worst.

    Attributes
    ----------
    bound : float
        The largest of the cells' variances by Schmitter's bound.
    exact : float
        The largest of the cells' variances in the fit, or NaN if there was no fit.
    target : float
        The largest variance allowed.
    observed : float
        The number of claims in the sample.
    worst : dict
        The levels of the worst cell, by the exact variance if there is one and else by the bound.
    limiting : tuple
        The term and level with the fewest claims, among those of the worst cell.
    levels : pandas.DataFrame
        By term and level: the `claims`, the level's `contribution` to the bound, and whether it is `excused`.
    cells : pandas.DataFrame or None
        By cell: `exposure`, `claims`, the variances `bound` and `exact`, `bound_fails` where the exact one is
        the larger, and `excused`. Past a million cells, it has only the occupied ones. It is None for
        one-way counts.
    notes : tuple of str
        The remarks that are printed under the result.

    Examples
    --------
    >>> import jaxglm as jg
    >>> counts = {"car": {"small": 143, "medium": 110, "large": 15}, "age": {1: 80, 2: 188}}
    >>> need = jg.claims_needed(counts)
    >>> need.worst, need.limiting
    ({'car': 'large', 'age': 1}, ('car', 'large'))
    """

    bound: float
    exact: float
    target: float
    observed: float
    worst: dict[str, Any]
    limiting: tuple[str, Any]
    levels: pd.DataFrame
    cells: pd.DataFrame | None
    notes: tuple[str, ...] = ()

    @property
    def factor_by_bound(self) -> float:
        """How many times larger the sample must be, by Schmitter's bound.

        Returns
        -------
        float
            `bound` / `target`.

        Examples
        --------
        >>> import jaxglm as jg
        >>> counts = {"car": {"small": 143, "medium": 110, "large": 15}, "age": {1: 80, 2: 188}}
        >>> round(float(jg.claims_needed(counts).factor_by_bound), 2)
        30.88
        """
        return self.bound / self.target

    @property
    def factor(self) -> float:
        """How many times larger the sample must be. At 1 or less, it is large enough.

        Returns
        -------
        float
            `exact` / `target`, or `factor_by_bound` if there was no fit.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
        >>> fit = jg.glm("N ~ zone", rows, exposure="t")
        >>> round(float(jg.claims_needed(fit).factor), 1)
        43.3
        """
        return self.factor_by_bound if np.isnan(self.exact) else self.exact / self.target

    @property
    def claims_by_bound(self) -> float:
        """The number of claims needed, by Schmitter's bound.

        Returns
        -------
        int or float
            `observed` times `factor_by_bound`, rounded up. It is infinite if a rated level has no claims.

        Examples
        --------
        >>> import jaxglm as jg
        >>> counts = {"car": {"small": 143, "medium": 110, "large": 15}, "age": {1: 80, 2: 188}}
        >>> jg.claims_needed(counts).claims_by_bound
        8276
        """
        return _claims(self.observed, self.factor_by_bound)

    @property
    def claims(self) -> float:
        """The number of claims needed, by the exact variance if there is one and else by the bound.

        Returns
        -------
        int or float
            `observed` times `factor`, rounded up. It is infinite if a rated level has no claims.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
        >>> fit = jg.glm("N ~ zone", rows, exposure="t")
        >>> jg.claims_needed(fit).claims
        1385
        """
        return _claims(self.observed, self.factor)

    def _document(self) -> Document:
        rows = {
            "bound": (self.bound, self.factor_by_bound, self.claims_by_bound),
            "exact": (self.exact, self.factor, self.claims),
        }
        table = pd.DataFrame(
            list(rows.values()), list(rows), ["variance", "factor", "claims needed"], dtype=object
        ).dropna()
        limit = f"{self.limiting[0]} = {label_text(self.limiting[1])}"
        facts = [
            ("Claims", f"{self.observed:,.0f}"),
            ("Target variance", format_number(self.target)),
            ("Limiting level", limit),
        ]
        facts.append(
            ("Worst cell", ", ".join(f"{name} = {label_text(level)}" for name, level in self.worst.items()))
        )
        if np.isinf(self.factor):
            meaning = (
                f"No sample of this make-up is large enough, since {limit} has no claims there: "
                "merge that level, or excuse it."
            )
        elif self.factor > 1:
            meaning = (
                f"The sample must grow {self.factor:.3g} times, to {self.claims:,} claims, "
                "for every cell to meet the target."
            )
        else:
            meaning = (
                "The data is large enough: "
                f"{self.claims:,} claims would do for every cell to meet the target."
            )
        return Document("Claims needed for the tariff", facts, [("", table)], [meaning, *self.notes])


def _claims(observed: float, factor: float) -> float:
    return math.inf if np.isinf(factor) else math.ceil(observed * factor)


def _by_bound(tables: Sequence[pd.DataFrame], target: float) -> ClaimsNeeded:
    """The bound is a sum over factors, so its worst cell needs no search."""
    total = float(tables[0].claims.sum())
    if not total > 0:
        raise InputError("The data has no claims, so nothing can be said about the sample needed.")
    worst = stack([table[~table.excused].nlargest(1, "contribution") for table in tables])
    bound = 1 / total + worst.contribution.sum()
    limiting = worst.index[worst.claims.argmin()]
    note = "The bound can fail where rating factors are correlated. The exact variance, from a fit, does not."
    return ClaimsNeeded(
        bound=bound,
        exact=np.nan,
        target=target,
        observed=total,
        worst=dict(worst.index.tolist()),
        limiting=limiting,
        levels=stack(tables),
        cells=None,
        notes=(note,),
    )


def _term_levels(
    term: CodedTerm, cells: pd.DataFrame, codes: dict[str, np.ndarray], excused: dict[str, np.ndarray]
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table of the term's levels that have exposure, and each cell's row in it, or -1."""
    level = cell_of(term.rating_factors, codes, len(cells))
    labels = term.cell_labels()
    seen = np.flatnonzero(np.bincount(level, cells.exposure, len(labels)))
    is_excused_cell = np.any([excused[f.name][codes[f.key]] for f in term.rating_factors], axis=0)
    is_excused = np.bincount(level, is_excused_cell, len(labels)) > 0
    claims = np.bincount(level, cells.claims)
    table = level_table(term.name, [labels[i] for i in seen], claims[seen], is_excused[seen])
    return table, pd.Index(seen).get_indexer(level)


def _from_data(
    prepared: Prepared,
    excuse: Mapping[str, Any] | None,
    target: float,
    fitted: Callable[[], Fit] | None,
    overdispersion: float = 1.0,
) -> ClaimsNeeded:
    """`fitted` gives the fit for the exact variance. Schmitter's bound is scaled by the `overdispersion`."""
    variables = list(prepared.coding.variables.values())
    terms = rating_terms(prepared.coding)
    excused = excused_levels(excuse, {v.name: v.levels or [] for v in variables})
    cells, complete = cell_totals(prepared)
    codes = {v.key: cells.index.get_level_values(i).to_numpy() for i, v in enumerate(variables)}
    count = len(cells)
    tables, places = zip(*(_term_levels(term, cells, codes, excused) for term in terms), strict=True)
    by_bound = _by_bound(tables, target)
    parts = (
        np.append(table.contribution, np.nan)[place] for table, place in zip(tables, places, strict=True)
    )
    by_bound = dataclasses.replace(by_bound, bound=overdispersion * by_bound.bound)
    cells["bound"] = overdispersion * (1 / by_bound.observed + sum(parts))
    cells["exact"] = np.nan if fitted is None else exact_variances(fitted(), codes, count)
    cells["bound_fails"] = cells.exact > cells.bound * (1 + _ROUNDING)
    cells["excused"] = np.any([excused[v.name][codes[v.key]] for v in variables], axis=0)
    cells.index = pd.MultiIndex(
        [v.levels for v in variables], list(codes.values()), names=[v.name for v in variables]
    )
    notes = []
    if not complete:
        notes.append(
            "There are too many cells to list: "
            f"`cells` and the exact variance cover the {count:,} occupied ones."
        )
    if abs(overdispersion - 1) > _ROUNDING:
        notes.append(
            f"The fit's claims have {overdispersion:.3g} times a Poisson's variance, which is allowed for."
        )
    if fitted is None:
        return dataclasses.replace(by_bound, cells=cells, notes=(*by_bound.notes, *notes))
    rated = np.where(cells.excused | cells.bound.isna(), np.nan, cells.exact)
    if np.isnan(rated).all():
        raise InputError("Every occupied cell is excused, so none is left to rate. Excuse fewer levels.")
    worst = int(np.nanargmax(rated))
    own = stack([table.iloc[[place[worst]]] for table, place in zip(tables, places, strict=True)])
    if fails := int(cells.bound_fails.sum()):
        notes.append(
            f"The bound is below the exact variance in {fails:,} of {count:,} cells, "
            "as can happen with correlated factors."
        )
    if rated[worst] > by_bound.bound * (1 + _ROUNDING):
        warn(
            "Schmitter's bound fails here: the worst exact variance is above it. Go by `claims`, "
            "not `claims_by_bound`."
        )
    return dataclasses.replace(
        by_bound,
        exact=float(rated[worst]),
        worst=dict(zip(cells.index.names, cells.index[worst], strict=True)),
        limiting=own.index[own.claims.argmin()],
        cells=cells,
        notes=tuple(notes),
    )


def claims_needed(
    formula: str | Fit | Mapping[str, Any],
    data: Any = None,
    tolerance: float = 0.1,
    probability: float = 0.95,
    *,
    excuse: Mapping[str, Any] | None = None,
    exact: bool = True,
    exposure: str | None = None,
    weights: str | None = None,
    env: Mapping[str, Any] | None = None,
    offset: str | None = None,
    subset: str | None = None,
    freq_weights: str | None = None,
) -> ClaimsNeeded:
    """The claims needed for every cell's frequency to lie within `tolerance` with `probability`.

    That holds where the variance of the log frequency is at most (log(1 - `tolerance`) / z)^2, for the normal
    quantile z at (1 + `probability`) / 2. Variances fall in proportion as a sample of the same mix grows, so
    the claims needed are those observed, times the worst cell's variance over that target.

    The exact variance is x'Vx, for the cell's row x of the design and the coefficients' covariance V.
    Schmitter's bound needs only the total claims Q and each level's claims q. It is 1 / Q plus a part for
    each factor: 1 / q for the cell's level, and 1 / (Q - q) for each other level but the largest of them.
    The bound can be too low where rating factors are correlated.

    Parameters
    ----------
    formula : str, Fit or mapping
        A formula of claim counts whose variables are all factors; an interaction counts as one factor. Or a
        log-link fit of counts, which is answered for its own variance, overdispersion included. Or one-way
        claim counts, as `{factor: {level: claims}}`, which give only the bound.
    data : table, optional
        The rows for a formula. With a fit, its model is fitted to these rows in place of its own.
    tolerance : float, default 0.1
        The error allowed in a cell's estimate, as a share of its true frequency.
    probability : float, default 0.95
        The probability of staying within it, for each cell by itself.
    excuse : mapping, optional
        Levels that stay in the data but need not meet the target, as in `{"car": ["large"]}`.
    exact : bool, default True
        False gives only the bound, and so skips the Poisson fit of a formula.
    exposure : str, optional
        The column of exposures, as in `glm`. Only for a formula.
    weights : str, optional
        The column of prior weights, as in `glm`. Only for a formula.
    env : mapping, optional
        Constants and functions that the formula names, as in `glm`. Only for a formula.
    offset : str, optional
        A further offset, as in `glm`. Only for a formula.
    subset : str, optional
        The condition that picks the rows, as in `glm`. Only for a formula.
    freq_weights : str, optional
        The column that says how often each row occurs, as in `glm`. Only for a formula.

    Returns
    -------
    ClaimsNeeded
        The `claims` needed and the growth `factor`, with the worst cell and the tables behind them.

    References
    ----------
    Schmitter, H. (2004). The sample size needed for the calculation of a GLM tariff. A revised version of a
    paper at the 31st ASTIN Colloquium, Porto Cervo.
    The bound is its inequality 6, and the counts below are its example.

    Examples
    --------
    >>> import jaxglm as jg
    >>> counts = {"car": {"small": 143, "medium": 110, "large": 15}, "age": {1: 80, 2: 188}}
    >>> jg.claims_needed(counts).claims
    8276
    >>> jg.claims_needed(counts, excuse={"car": ["large"]}).claims
    2715
    """
    check_fraction("tolerance", tolerance)
    check_fraction("probability", probability)
    target = (math.log1p(-tolerance) / normal_quantile(probability)) ** 2
    options = Options(
        exposure=exposure, weights=weights, env=env, offset=offset, subset=subset, freq_weights=freq_weights
    )
    given = [name for name in _FORMULA_OPTIONS if getattr(options, name) is not None]
    if isinstance(formula, Mapping) and data is None:
        if given:
            raise InputError(f"`{given[0]}` needs a formula and data, not counts by level. Leave it out.")
        return _by_bound(tables_from_counts(formula, excuse), target)
    if isinstance(formula, Fit):
        if given:
            raise InputError(f"A fit has its own `{given[0]}`. Leave it out.")
        return _from_fit(formula, data, excuse, target, exact)
    table = as_table(data)
    parsed = parse_on(formula, table, options)  # type: ignore[arg-type]
    if parsed.groups:
        raise InputError("`claims_needed` is not supported with a random effect. Leave `(1 | group)` out.")
    prepared = prepare(parsed, table, options)
    warn_of_lost_rows(prepared.read.findings, "`claims_needed`", "claims")
    rows = repeated_rows(prepared, "`claims_needed`")
    return _from_data(rows, excuse, target, (lambda: fit_prepared(prepared)) if exact else None)


def _from_fit(
    fit: Fit, data: Any, excuse: Mapping[str, Any] | None, target: float, exact: bool
) -> ClaimsNeeded:
    model = model_of(fit, "claims_needed")
    rating_terms(model.coding)
    if data is not None:
        options = dataclasses.replace(model.options, base="first")
        fit = fit_table(fit.formula, model.schema.read_selected(as_table(data), model.recipe), options)
    prepared = state_of(fit, "claims_needed").prepared
    if data is not None:
        warn_of_lost_rows(prepared.read.findings, "`claims_needed`", "claims")
    return _from_data(prepared, excuse, target, (lambda: fit) if exact else None, overdispersion_of(fit))
