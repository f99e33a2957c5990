"""Several fits of the same rows, side by side."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxglm.engine.estimation.projection import lies_in_span
from jaxglm.errors import InputError
from jaxglm.inference.result import ratio_pvalue
from jaxglm.models.fit import Fit, model_of, rows_of, state_of
from jaxglm.models.model import Model
from jaxglm.models.repeating import repeated_rows
from jaxglm.models.rows import Rows
from jaxglm.models.state import require_factorable
from jaxglm.runtime.parts import Parts

# Sums over the same rows differ by this much when they are added in another order.
_SUM_RTOL = 1e-11
_SUM_ATOL = 1e-9
_LOGLIK_ROUNDING = 1e-13
"""A gain below this share of the log-likelihood is no gain."""


class RowFingerprint(NamedTuple):
    """Enough about a fit's rows to tell whether another has the same.

    `sizes` counts the rows that each block holds, and `repeated_sizes` each as often as it repeats.
    """

    sizes: list[int]
    repeated_sizes: list[int]
    moments: np.ndarray
    in_order: float
    weights: float
    labels: int
    table_labels: int


def _label_hash(index: pd.Index, repeats: np.ndarray | None = None) -> int:
    hashes = pd.util.hash_pandas_object(index, index=False).to_numpy()
    return int((hashes if repeats is None else hashes * repeats.astype(np.uint64)).sum())


def _block_print(rows: Rows) -> tuple[int, int, np.ndarray, float, float, int, int]:
    counts = rows.model.family.counts_claims
    frame = rows.frame
    repeats = frame.counted(np.ones(len(rows)))
    y = np.arcsinh(rows.claims if counts else rows.response)
    weights = 0.0 if counts else frame.counted(np.log(rows.weight)).sum()
    moments = np.array([frame.counted(y**power).sum() for power in (1, 2, 3)])
    mean_position = repeats.cumsum() - (repeats + 1) / 2
    place = frame.counted(y * mean_position).sum()
    labels = _label_hash(rows.index, frame.repeats)
    return len(y), int(repeats.sum()), moments, place, weights, labels, _label_hash(frame.index)


def _fingerprint(fit: Fit) -> RowFingerprint:
    sizes, repeated_sizes, moments, places, weights, labels, table = zip(
        *rows_of(fit, "compare").gather(_block_print), strict=True
    )
    starts = np.cumsum([0, *repeated_sizes[:-1]])
    return RowFingerprint(
        sizes=list(sizes),
        repeated_sizes=list(repeated_sizes),
        moments=np.sum(moments, axis=0),
        in_order=sum(places) + starts @ np.array(moments)[:, 0],
        weights=sum(weights),
        labels=sum(labels) % 2**64,
        table_labels=sum(table) % 2**64,
    )


def _close(first: np.ndarray | float, second: np.ndarray | float) -> bool:
    return bool(np.allclose(first, second, rtol=_SUM_RTOL, atol=_SUM_ATOL))


def _same_rows(a: RowFingerprint, b: RowFingerprint) -> bool:
    if sum(a.repeated_sizes) != sum(b.repeated_sizes) or not _close(a.moments, b.moments):
        return False
    # One table with other rows dropped is not the same rows, even if their responses agree.
    return a.labels == b.labels or a.table_labels != b.table_labels and _close(a.in_order, b.in_order)


def _boundary_parameters(small: Model, large: Model) -> int | None:
    """How many parameters `small` holds at 0 that `large` sets free. None if the families do not nest."""
    grouping = [{node.key for node in model.recipe.grouping} for model in (small, large)]
    if small.is_mixed and (small.options.mixing != large.options.mixing or grouping[0] != grouping[1]):
        return None
    if not large.options.choice.contains(small.options.choice):
        return None
    count = 0
    for name, extra in large.parameters.items():
        value, _, estimated = small.parameters.get(name, (0.0, 0.0, False))
        if not extra.estimated and (estimated or value != extra.value):
            return None
        count += extra.estimated and not estimated and value == 0
    return count


def _random_predictor(rows: Rows) -> np.ndarray:
    """A linear predictor that the model could have, in general position."""
    model = rows.model
    coefficients = model.estimates.finite * np.random.default_rng(0).uniform(1, 2, model.coding.size)
    coefficients[model.estimates.finite == 0] = np.random.default_rng(1).uniform(
        1, 2, (model.estimates.finite == 0).sum()
    )
    return model.coding.multiply(coefficients, rows.codes, len(rows)) + _known_part(rows)


def _known_part(rows: Rows) -> np.ndarray | float:
    offset = 0.0 if rows.frame.offset is None else rows.frame.offset
    return (
        offset + np.log(rows.weight)
        if rows.model.family.counts_claims and rows.model.family.link.name == "log"
        else offset
    )


def _design_nests(small: Fit, large: Fit, prints: tuple[RowFingerprint, RowFingerprint]) -> bool:
    """By regression on the rows, so that merged levels, smaller splines and freed offsets all count."""
    source = rows_of(small, "compare")
    target = rows_of(large, "compare")
    prepared = state_of(large, "compare").prepared.compact
    sizes = [found.sizes for found in prints]
    if sum(sizes[0]) != sum(sizes[1]):  # a table of counts, beside the rows that it stands for
        source = source.repeated("`compare`")
        target = target.repeated("`compare`")
        prepared = repeated_rows(prepared, "`compare`")
        sizes = [found.repeated_sizes for found in prints]
    ordered = _close(prints[0].in_order, prints[1].in_order)
    if ordered and sizes[0] == sizes[1] and type(source.frames) is type(target.frames):
        etas: Parts[np.ndarray] = source.map(_random_predictor)
    else:
        for rows in (source, target):
            rows.require_local("Comparing fits whose partitions differ")
        eta = source.series(lambda rows, _: _random_predictor(rows), "eta")
        if not ordered:
            if not eta.index.is_unique:
                return False
            eta = eta.reindex(target.series(lambda rows, _: rows.response, "y").index)
        etas = Parts(np.split(eta.to_numpy(), np.cumsum(sizes[1])[:-1]))
    gaps = target.map(lambda rows, eta: eta - _known_part(rows), etas)
    require_factorable(prepared.encoded.design, "`compare`")
    return lies_in_span(prepared.encoded.design, gaps)


def _ratio_test(pair: list[tuple[Fit, RowFingerprint]]) -> tuple[float, float, float]:
    (small, small_print), (large, large_print) = sorted(
        pair, key=lambda item: model_of(item[0]).parameter_count
    )
    first = model_of(small)
    second = model_of(large)
    # Twice the gain is not chi-square once the data has chosen a smoothness, a selection or what binds.
    if first.penalisation is not None or second.penalisation is not None:
        return np.nan, np.nan, np.nan
    df = second.parameter_count - first.parameter_count
    on_boundary = _boundary_parameters(first, second)
    if not df or on_boundary is None or not _close(small_print.weights, large_print.weights):
        return np.nan, np.nan, np.nan
    if not _design_nests(small, large, (small_print, large_print)):
        return np.nan, np.nan, np.nan
    if second.family.has_dispersion and not any(extra.estimated for extra in second.parameters.values()):
        chisq = max(small.deviance - large.deviance, 0) / large.dispersion
        return chisq, df, ratio_pvalue(chisq, df, large.df_resid)
    chisq = 2 * (large.loglik - small.loglik)
    chisq = chisq if chisq > _LOGLIK_ROUNDING * abs(large.loglik) else 0.0
    return chisq, df, ratio_pvalue(chisq, df, on_boundary=on_boundary)


def compare(*fits: Fit) -> pd.DataFrame:
    """Set fits of the same rows side by side, and test each against the one before it.

    Where one of the two is nested in the other, the statistic is twice the gain in log-likelihood, against
    chi-square. If the family has a dispersion and no other estimated parameter, it is the fall in deviance
    over the larger fit's dispersion, and the p-value is the F test's. Where the smaller fit holds alpha or a
    variance at 0, the p-value is from a mixture of chi-squares.

    A fit with a smooth, a lasso or a constraint counts its effective degrees of freedom as `parameters`. It
    gets no test, since its statistic is not chi-square: compare it by `aic`, or on a hold-out.

    Parameters
    ----------
    *fits : Fit
        Two fits or more, with the same rows and response.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, numbered from 1: its `formula`, `family`, number of `parameters`, `deviance`,
        `loglik`, `aic` and `bic`, and the test's `statistic`, `df` and `pvalue`. The last three are NaN in
        the first row, where the two fits are not nested, and where either is penalised or constrained.

    Examples
    --------
    >>> import jaxglm as jg
    >>> fit = jg.glm("y ~ zone", {"y": [1, 2, 6, 7], "zone": list("aabb")})
    >>> table = jg.compare(fit.update(". ~ 1"), fit)
    >>> table[["formula", "aic", "statistic", "df", "pvalue"]].round(3)  # doctest: +NORMALIZE_WHITESPACE
          formula     aic  statistic   df  pvalue
    fit
    1       y ~ 1  21.234        NaN  NaN     NaN
    2    y ~ zone  16.495      6.738  1.0   0.009
    """
    if len(fits) < 2:
        raise InputError("`compare` needs two fits or more, as in `compare(small, large)`.")
    prints = [_fingerprint(fit) for fit in fits]
    for number, (fit, found) in enumerate(zip(fits, prints, strict=True), 1):
        if not _same_rows(prints[0], found):
            raise InputError(
                f"Fits 1 and {number} are on different rows or responses ({fits[0].nobs:,} and {fit.nobs:,} "
                "rows), "
                "so their likelihoods cannot be compared. Drop the rows with missing values first, "
                "and fit both again."
            )
    tests = [
        (np.nan,) * 3,
        *(_ratio_test(list(pair)) for pair in itertools.pairwise(zip(fits, prints, strict=True))),
    ]
    rows = [
        (
            fit.formula,
            fit.family,
            model_of(fit).parameter_count,
            fit.deviance,
            fit.loglik,
            fit.aic,
            fit.bic,
            *test,
        )
        for fit, test in zip(fits, tests, strict=True)
    ]
    columns = [
        "formula",
        "family",
        "parameters",
        "deviance",
        "loglik",
        "aic",
        "bic",
        "statistic",
        "df",
        "pvalue",
    ]
    return pd.DataFrame(rows, pd.RangeIndex(1, len(fits) + 1, name="fit"), columns)
