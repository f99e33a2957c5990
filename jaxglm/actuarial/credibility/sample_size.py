"""Can the data carry the tariff? (Schmitter, 2004)"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.totals import merged
from jaxglm.data.labels import label_text
from jaxglm.data.matching import match_labels
from jaxglm.data.opening import as_table
from jaxglm.design.coding import CodedTerm, Coding, cell_of
from jaxglm.design.frames import Frame
from jaxglm.design.levels import codes_of
from jaxglm.design.reading import warn_of_lost_rows
from jaxglm.design.roles import is_whole
from jaxglm.display import Document, Printable, format_number
from jaxglm.errors import InputError, check_fraction, counted, listing, nearest, warn
from jaxglm.families.links import Mean
from jaxglm.models.fit import Fit, fit_prepared, fit_table, model_of, rows_of, state_of
from jaxglm.models.predict import normal_quantile
from jaxglm.models.prepare import Options, Prepared, parse_on, prepare
from jaxglm.models.rows import Rows

_LISTED_CELLS = 1_000_000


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


def _contributions(claims: np.ndarray) -> np.ndarray:
    """Each level's part in the bound: 1/q for itself, and 1/(total - q) for all others but the largest."""
    with np.errstate(divide="ignore", invalid="ignore"):
        own, against = 1 / claims, 1 / (claims.sum() - claims)
    order = np.argsort(claims)
    if len(claims) < 2:
        return np.zeros(len(claims))
    shared = against[order[:-1]].sum()
    result = own + shared - np.where(np.arange(len(claims)) == order[-1], against[order[-2]], against)
    return np.where(claims > 0, result, np.inf)


def _excused(excuse: Any, levels: Mapping[str, list[Any]]) -> dict[str, np.ndarray]:
    """For each factor, whether each level is excused."""
    if excuse is not None and not isinstance(excuse, Mapping):
        raise InputError(f'`excuse` must map factors to levels, as in {{"car": ["large"]}}, not {excuse!r}.')
    result = {name: np.zeros(len(labels), bool) for name, labels in levels.items()}
    for name, wanted in (excuse or {}).items():
        if name not in levels:
            raise InputError(
                f"`excuse` names `{name}`, which is no factor of the tariff. {nearest(name, levels)}"
            )
        wanted = [wanted] if np.ndim(wanted) == 0 and not isinstance(wanted, set) else list(wanted)
        if ((places := match_labels(wanted, levels[name], name)) < 0).any():
            raise InputError(
                f"`{name}` has no level {wanted[places.argmin()]!r} to excuse. "
                f"It has {listing(levels[name])}."
            )
        result[name][places] = True
    return result


def _level_table(name: str, labels: list[Any], claims: np.ndarray, excused: np.ndarray) -> pd.DataFrame:
    if excused.all():
        raise InputError(f"Every level of `{name}` is excused, so no cell is left to rate. Excuse fewer.")
    index = pd.MultiIndex.from_arrays(
        [[name] * len(labels), pd.Index(labels, dtype=object, tupleize_cols=False)], names=["term", "level"]
    )
    return pd.DataFrame({"claims": claims, "contribution": _contributions(claims), "excused": excused}, index)


def _by_bound(tables: list[pd.DataFrame], target: float) -> ClaimsNeeded:
    """The bound is a sum over factors, so its worst cell needs no search."""
    total = float(tables[0].claims.sum())
    if not total > 0:
        raise InputError("The data has no claims, so nothing can be said about the sample needed.")
    worst = pd.concat([table[~table.excused].nlargest(1, "contribution") for table in tables])
    bound, limiting = 1 / total + worst.contribution.sum(), worst.index[worst.claims.argmin()]
    note = "The bound can fail where rating factors are correlated. The exact variance, from a fit, does not."
    return ClaimsNeeded(
        bound, np.nan, target, total, dict(worst.index.tolist()), limiting, pd.concat(tables), None, (note,)
    )


def _from_counts(counts: Mapping[str, Any], excuse: Any, target: float) -> ClaimsNeeded:
    try:
        series = {name: pd.Series(found, dtype=float) for name, found in counts.items()}
    except (TypeError, ValueError) as error:
        raise InputError(
            f"One-way counts must map each factor to its levels' numbers of claims: {error}."
        ) from error
    sums = {name: found.sum(skipna=False) for name, found in series.items()}
    if (
        not series
        or not all((found >= 0).all() for found in series.values())
        or not np.allclose(list(sums.values()), min(sums.values()))
    ):
        raise InputError(
            "One-way counts must be 0 or more, with one total for every factor, "
            f"but the totals are {listing(f'{k}: {v:g}' for k, v in sums.items())}."
        )
    excused = _excused(excuse, {name: found.index.tolist() for name, found in series.items()})
    return _by_bound(
        [_level_table(name, s.index.tolist(), s.to_numpy(), excused[name]) for name, s in series.items()],
        target,
    )


def _rating_terms(coding: Coding) -> list[CodedTerm]:
    """An interaction is one rating factor, which takes in its margins."""
    for variable in coding.variables.values():
        if variable.levels is None:
            raise InputError(
                f"A tariff's cells need factors, but `{variable.name}` is a number. "
                "Use `cut()` or `factor()`."
            )
    if not coding.terms:
        raise InputError("The formula has no rating factor. For one frequency, use `full_credibility`.")
    return [term for term in coding.terms if not any(term.keys < other.keys for other in coding.terms)]


def _cells(prepared: Prepared) -> tuple[pd.DataFrame, bool]:
    """Exposure and claims, indexed by level codes; and whether the empty cells are listed too."""
    variables = prepared.coding.variables

    def occupied(frame: Frame) -> pd.DataFrame:
        weight = np.ones(frame.size) if frame.weight is None else frame.weight
        sums = {
            "exposure": weight * (1 if frame.exposure is None else frame.exposure),
            "claims": weight * np.asarray(frame.response),
        }
        return (
            pd.DataFrame(sums)
            .groupby([codes.astype(np.int32) for codes in codes_of(variables, frame).values()])
            .sum()
        )

    table = merged(prepared.frames.gather(occupied))
    table.index = pd.MultiIndex.from_frame(table.index.to_frame())
    if math.prod(variable.size for variable in variables.values()) > _LISTED_CELLS:
        return table, False
    return table.reindex(
        pd.MultiIndex.from_product([range(v.size) for v in variables.values()]), fill_value=0.0
    ), True


def _exact_variances(fit: Fit, codes: dict[str, np.ndarray], count: int) -> np.ndarray:
    model, result, step = model_of(fit), np.empty(count), 100_000
    for start in range(0, count, step):
        rows = model.coding.rows(
            {key: column[start : start + step] for key, column in codes.items()}, min(step, count - start)
        )
        known = np.where(model.estimates.undetermined(rows), np.nan, model.estimates.link_variances(rows))
        result[start : start + step] = np.where(model.estimates.limits(rows) != 0, np.inf, known)
    return result


def _from_data(
    prepared: Prepared,
    excuse: Any,
    target: float,
    fitted: Callable[[], Fit] | None,
    overdispersion: float = 1.0,
) -> ClaimsNeeded:
    """`fitted` gives the fit for the exact variance. Schmitter's bound is scaled by the `overdispersion`."""
    variables, terms = list(prepared.coding.variables.values()), _rating_terms(prepared.coding)
    excused = _excused(excuse, {v.name: v.levels or [] for v in variables})
    cells, complete = _cells(prepared)
    codes, count = (
        {v.key: cells.index.get_level_values(i).to_numpy() for i, v in enumerate(variables)},
        len(cells),
    )
    tables, places = [], []
    for term in terms:
        cell, labels = cell_of(term.factors, codes, count), term.cell_labels()
        seen = np.flatnonzero(np.bincount(cell, cells.exposure, len(labels)))
        spared = (
            np.bincount(
                cell, np.any([excused[f.name][codes[f.key]] for f in term.factors], axis=0), len(labels)
            )
            > 0
        )
        tables.append(
            _level_table(
                term.name, [labels[i] for i in seen], np.bincount(cell, cells.claims)[seen], spared[seen]
            )
        )
        places.append(pd.Index(seen).get_indexer(cell))
    rough = _by_bound(tables, target)
    parts = (
        np.append(table.contribution, np.nan)[place] for table, place in zip(tables, places, strict=True)
    )
    rough = dataclasses.replace(rough, bound=overdispersion * rough.bound)
    cells["bound"] = overdispersion * (1 / rough.observed + sum(parts))
    cells["exact"] = np.nan if fitted is None else _exact_variances(fitted(), codes, count)
    cells["bound_fails"] = cells.exact > cells.bound * (1 + 1e-9)
    cells["excused"] = np.any([excused[v.name][codes[v.key]] for v in variables], axis=0)
    cells.index = pd.MultiIndex(
        [v.levels for v in variables], list(codes.values()), names=[v.name for v in variables]
    )
    notes = (
        []
        if complete
        else [
            "There are too many cells to list: "
            f"`cells` and the exact variance cover the {count:,} occupied ones."
        ]
    )
    if abs(overdispersion - 1) > 1e-9:
        notes.append(
            f"The fit's claims have {overdispersion:.3g} times a Poisson's variance, which is allowed for."
        )
    if fitted is None:
        return ClaimsNeeded(**{**vars(rough), "cells": cells, "notes": (*rough.notes, *notes)})
    rated = np.where(cells.excused | cells.bound.isna(), np.nan, cells.exact)
    if np.isnan(rated).all():
        raise InputError("Every occupied cell is excused, so none is left to rate. Excuse fewer levels.")
    worst = int(np.nanargmax(rated))
    own = pd.concat([table.iloc[[place[worst]]] for table, place in zip(tables, places, strict=True)])
    if fails := int(cells.bound_fails.sum()):
        notes.append(
            f"The bound is below the exact variance in {fails:,} of {count:,} cells, "
            "as can happen with correlated factors."
        )
    if rated[worst] > rough.bound * (1 + 1e-9):
        warn(
            "Schmitter's bound fails here: the worst exact variance is above it. Go by `claims`, "
            "not `claims_by_bound`."
        )
    found = (dict(zip(cells.index.names, cells.index[worst], strict=True)), own.index[own.claims.argmin()])
    return ClaimsNeeded(
        rough.bound, float(rated[worst]), target, rough.observed, *found, rough.levels, cells, tuple(notes)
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
    if isinstance(formula, Mapping) and data is None:
        return _from_counts(formula, excuse, target)
    if isinstance(formula, Fit):
        if (exposure, weights, env) != (None, None, None):
            raise InputError("A fit has its own `exposure`, `weights` and `env`. Leave them out.")
        return _from_fit(formula, data, excuse, target, exact)
    table = as_table(data)
    options = Options(exposure=exposure, weights=weights, env=env)
    parsed = parse_on(formula, table, options)  # type: ignore[arg-type]
    if parsed.groups:
        raise InputError("`claims_needed` is not supported with a random effect. Leave `(1 | group)` out.")
    prepared = prepare(parsed, table, options)
    warn_of_lost_rows(prepared.read.findings, "`claims_needed`", "claims")
    return _from_data(prepared, excuse, target, (lambda: fit_prepared(prepared)) if exact else None)


def _overdispersion(fit: Fit) -> float:
    """The variance of the fit's total number of claims, over a Poisson's."""
    model = model_of(fit)

    def moments(rows: Rows) -> np.ndarray:
        live = rows.expected > 0
        weight: Any = rows.weight[live]
        mean: Any = rows.mean[live]
        variance = (
            model.family.variance(Mean(mean, np.log(mean), np.log1p(-mean)), weight, model.theta) * weight**2
        )
        return np.array([variance.sum(), rows.expected.sum(), np.count_nonzero(~is_whole(rows.claims))])

    variance, mean, fractions = rows_of(fit, "claims_needed").sum(moments)
    if fractions and model.family.has_dispersion:
        raise InputError(
            f"`claims_needed` needs a fit of claim counts, but the totals are not whole in "
            f"{counted(fractions, 'row')} of `{fit.formula}`. Fit the number of claims."
        )
    return float(model.dispersion * variance / mean) if mean else 1.0


def _from_fit(fit: Fit, data: Any, excuse: Any, target: float, exact: bool) -> ClaimsNeeded:
    model = model_of(fit, "claims_needed")
    _rating_terms(model.coding)
    if data is not None:
        options = dataclasses.replace(model.options, base="first")
        fit = fit_table(fit.formula, model.schema.read(as_table(data)), options)
    prepared = state_of(fit, "claims_needed").prepared
    if data is not None:
        warn_of_lost_rows(prepared.read.findings, "`claims_needed`", "claims")
    return _from_data(prepared, excuse, target, (lambda: fit) if exact else None, _overdispersion(fit))
