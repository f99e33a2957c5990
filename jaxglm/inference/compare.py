"""Several fits of the same rows, side by side."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxglm.design.encoding import encode
from jaxglm.design.levels import codes_of
from jaxglm.engine.estimation.projection import lies_in_span
from jaxglm.engine.solvers.objective import Status
from jaxglm.errors import InputError
from jaxglm.inference.nesting import boundary_parameters
from jaxglm.inference.result import ratio_pvalue
from jaxglm.models.fit import Fit, model_of, prepared_of, rows_of, state_of
from jaxglm.models.joint.solving import further_offset, pose_joint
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
_JOINT_ROUNDING = 1e-6
"""A joint fit stops about this far short of a boundary, in twice its log-likelihood."""
_ANY_CONSTANT = 1.7
_NO_TEST = (np.nan, np.nan, np.nan)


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


def _random_predictor(part: str, rows: Rows) -> np.ndarray:
    """A linear predictor that the model could have, in general position."""
    model = rows.model
    if part not in model.coding.spans:
        return np.full(len(rows), _ANY_CONSTANT)
    coding = model.coding if part == "mean" else model.coding.further[part]
    finite = model.estimates.finite[model.coding.spans[part]]
    coefficients = finite * np.random.default_rng(0).uniform(1, 2, len(finite))
    coefficients[finite == 0] = np.random.default_rng(1).uniform(1, 2, (finite == 0).sum())
    codes = codes_of(coding.variables, rows.frame)
    return coding.multiply(coefficients, codes, len(rows)) + _known_part(part, rows)


def _known_part(part: str, rows: Rows) -> np.ndarray | float:
    if part != "mean":
        own = further_offset(rows.model.coding.further[part].formula, rows.frame)
        return 0.0 if own is None else own
    offset = 0.0 if rows.frame.offset is None else rows.frame.offset
    return (
        offset + np.log(rows.weight)
        if rows.model.family.counts_claims and rows.model.family.link.name == "log"
        else offset
    )


def _design_nests(small: Fit, large: Fit, prints: tuple[RowFingerprint, RowFingerprint], part: str) -> bool:
    """By regression on the rows, so that merged levels, smaller splines and freed offsets all count."""
    source = rows_of(small, "compare")
    target = rows_of(large, "compare")
    prepared = prepared_of(large, "compare").compact
    sizes = [found.sizes for found in prints]
    if sum(sizes[0]) != sum(sizes[1]):  # a table of counts, beside the rows that it stands for
        source = source.repeated("`compare`")
        target = target.repeated("`compare`")
        prepared = repeated_rows(prepared, "`compare`")
        sizes = [found.repeated_sizes for found in prints]
    ordered = _close(prints[0].in_order, prints[1].in_order)
    if ordered and sizes[0] == sizes[1] and type(source.frames) is type(target.frames):
        etas: Parts[np.ndarray] = source.map(functools.partial(_random_predictor, part))
    else:
        for rows in (source, target):
            rows.require_local("Comparing fits whose partitions differ")
        eta = source.series(lambda rows, _: _random_predictor(part, rows), "eta")
        if not ordered:
            if not eta.index.is_unique:
                return False
            eta = eta.reindex(target.series(lambda rows, _: rows.response, "y").index)
        etas = Parts(np.split(eta.to_numpy(), np.cumsum(sizes[1])[:-1]))
    gaps = target.map(lambda rows, eta: eta - _known_part(part, rows), etas)
    design = prepared.encoded.design
    if part != "mean":
        coding = model_of(large).coding.further[part]
        design = encode(prepared.frames, coding, prepared.read.size, design.placement).design
    require_factorable(design, "`compare`")
    return lies_in_span(design, gaps)


def _shared_parts(small: Model, large: Model) -> list[str]:
    """Those of the larger model's formulas whose predictor is finite in the smaller one."""
    has_constant = small.family == large.family
    return [
        part
        for part in large.coding.spans
        if part in small.coding.spans or part == "dispersion" and has_constant
    ]


def _highest_loglik(fit: Fit) -> float:
    """With a GLM's dispersion at its maximum likelihood, as a joint fit's is."""
    model = model_of(fit)
    if model.joint is not None or not model.family.has_dispersion or not np.isfinite(fit.loglik):
        return fit.loglik
    from scipy import optimize  # slow to import

    fitted = state_of(fit, "compare").solution.fitted
    first = np.log(fitted.deviance / fitted.count)
    found = optimize.minimize_scalar(
        lambda log: -fitted.log_density(np.exp(log)), (first - 0.1, first), tol=1e-7
    )
    return max(fit.loglik, -float(found.fun))


def _is_laplace(model: Model) -> bool:
    return model.joint is not None and model.joint.method == "laplace"


def _matching_loglik(fit: Fit, other: Model) -> float:
    """Beside Laplace's method an exact fit is made again by it, or its error would count as a gain."""
    model = model_of(fit)
    if not model.is_mixed or _is_laplace(model) or not _is_laplace(other):
        return _highest_loglik(fit)
    posed = pose_joint(prepared_of(fit, "compare"))
    assert posed.random is not None
    random = posed.random._replace(effects=dataclasses.replace(posed.random.effects, is_exact=False))
    found = dataclasses.replace(posed, random=random).solve().joint
    return found.value if found.status is Status.CONVERGED else np.nan


def _joint_ratio_test(small: Fit, large: Fit, df: float, on_boundary: int) -> tuple[float, float, float]:
    if not (small.converged and large.converged):
        return _NO_TEST
    chisq = 2 * (_matching_loglik(large, model_of(small)) - _matching_loglik(small, model_of(large)))
    if not np.isfinite(chisq):
        return _NO_TEST
    chisq = chisq if chisq > _JOINT_ROUNDING + _LOGLIK_ROUNDING * abs(large.loglik) else 0.0
    return chisq, df, ratio_pvalue(chisq, df, on_boundary=on_boundary)


def _criteria(fit: Fit, beside_joint: bool) -> tuple[float, float, float]:
    if not beside_joint or not np.isfinite(fit.loglik):
        return fit.loglik, fit.aic, fit.bic
    gain = _highest_loglik(fit) - fit.loglik
    return fit.loglik + gain, fit.aic - 2 * gain, fit.bic - 2 * gain


def _ratio_test(pair: list[tuple[Fit, RowFingerprint]]) -> tuple[float, float, float]:
    (small, small_print), (large, large_print) = sorted(
        pair, key=lambda item: model_of(item[0]).parameter_count
    )
    first = model_of(small)
    second = model_of(large)
    # Twice the gain is not chi-square once the data has chosen a smoothness, a selection or what binds.
    if first.penalisation is not None or second.penalisation is not None:
        return _NO_TEST
    df = second.parameter_count - first.parameter_count
    on_boundary = boundary_parameters(first, second)
    if not df or on_boundary is None or not _close(small_print.weights, large_print.weights):
        return _NO_TEST
    if not all(
        _design_nests(small, large, (small_print, large_print), part) for part in _shared_parts(first, second)
    ):
        return _NO_TEST
    if first.joint is not None or second.joint is not None:
        return _joint_ratio_test(small, large, df, on_boundary)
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
    over the larger fit's dispersion, and the p-value is the F test's. Where the smaller fit holds alpha, a
    variance or a constant chance of extra zeros at 0, the p-value is from a mixture of chi-squares. For two
    or more of those the mixture takes them as independent, and is approximate.

    Each further formula must nest too. There is no test of a hurdle against a fit without one, of a `zero`
    formula with terms against no extra zeros, of a `dispersion` formula with terms against an alpha of 0, or
    of several new variances with correlations: compare those by `aic`. Beside a fit that estimates its
    dispersion by maximum likelihood, a GLM's `loglik`, `aic` and `bic` are taken at that estimate of its own.
    For a test against a fit by Laplace's method, an exact random intercept is fitted again by that method, so
    the statistic can differ from twice the gain in `loglik`.

    A fit with a smooth, a lasso or a constraint counts its effective degrees of freedom as `parameters`. It
    gets no test, since its statistic is not chi-square: compare it by `aic`, or on a hold-out. Deviances do
    not compare between families or kinds of zeros.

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
        _NO_TEST,
        *(_ratio_test(list(pair)) for pair in itertools.pairwise(zip(fits, prints, strict=True))),
    ]
    beside_joint = any(model_of(fit).joint is not None for fit in fits)
    rows = [
        (
            "; ".join(
                [
                    fit.formula,
                    *(f"{name} {text}" for name, text in model_of(fit).options.further.items() if text),
                ]
            ),
            fit.family,
            model_of(fit).parameter_count,
            fit.deviance,
            *_criteria(fit, beside_joint),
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
