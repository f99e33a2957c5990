"""How much of the variation between policies a tariff explains (Hössjer et al., 2009)."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxglm.actuarial.variation.periods import PolicyPeriods
from jaxglm.actuarial.variation.terms import (
    FIGURES,
    NOISY,
    SHORT_SHARE,
    Checks,
    Kind,
    Measured,
    VarianceSums,
    Variation,
    figures_and_slopes,
)
from jaxglm.display import Document, Printable, format_number
from jaxglm.engine.matrix.placement import computing_on
from jaxglm.errors import InputError, check_choice, check_fraction, counted, is_number, warn
from jaxglm.families.base import Measure
from jaxglm.formula.syntax import Node
from jaxglm.inference.sums import FittedSums
from jaxglm.models.fit import Fit, rows_of, state_of
from jaxglm.models.model import Model
from jaxglm.models.predict import estimate_table, normal_quantile
from jaxglm.models.rows import Rows, node_for

_MOST_SHORT_RESIDUALS = 0.5
_MOST_SHORT_UNCERTAINTY = 0.8
"""The shares of the squared residuals, and of their uncertainty, past which short exposures dominate."""


@dataclass(frozen=True, repr=False, eq=False)
class Decomposition(Printable):
    """The variance of the observed rates, in its three parts. `decompose` returns it.

    Attributes
    ----------
    table : pandas.DataFrame
        The columns `estimate`, `se`, `lower` and `upper`, for these rows:

        - `mean`: the mean fitted rate.
        - `explained`, `unexplained`, `noise`: the three variances, the paper's σ₁², σ₂² and σ₃².
        - `r2`: explained over the sum of all three.
        - `cid`: explained / (explained + unexplained), the coefficient of individual determination.
        - `xi`: the size of the hidden risk, whose variance is xi lambda^power at the fitted rate lambda.
        - `phi`: the overdispersion, which is 1 if nothing is unexplained.
        - `ceiv`, `cuiv`, `cnv`, `cv`: the roots of the three variances and of their sum, over the mean.
    unit_noise : float
        The noise variance if every policy had one unit of exposure. It is NaN with `overdispersed=True`.
    phi_gamma : pandas.Series or None
        The row `phi`, with the standard error that holds if the hidden risk is gamma (equation A.7). It is
        None for amounts, with `policy` or `overdispersed`, and for inverse-variance weights with fitted
        noise.
    autocorrelation : pandas.DataFrame or None
        With `period`, the hidden risk's autocorrelation by lag, up to 10, in the columns of `table`.
    notes : tuple of str
        The remarks that are printed under the result, the warnings included.

    References
    ----------
    Hössjer, O., Eriksson, B., Järnmalm, K. and Ohlsson, E. (2009). Assessing individual unexplained
    variation in non-life insurance. *ASTIN Bulletin* 39(1), 249–273.

    Examples
    --------
    >>> import jaxglm as jg
    >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
    >>> fit = jg.glm("N ~ zone", rows, exposure="t")
    >>> jg.decompose(fit).table.estimate[["r2", "cid"]].round(3).tolist()
    [0.205, 0.246]
    """

    table: pd.DataFrame
    unit_noise: float
    phi_gamma: pd.Series | None = None
    autocorrelation: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()

    def _individual(self) -> float:
        if np.isnan(self.unit_noise):
            raise InputError(
                "An overdispersed Poisson has no lasting individual risk, so R² has no limit in time."
            )
        return self.table.estimate["explained"] + self.table.estimate["unexplained"]

    def r2_at(self, duration: Any) -> Any:
        """R² if every policy were observed for `duration`.

        It is explained / (explained + unexplained + `unit_noise` / `duration`), which climbs towards CID.

        Parameters
        ----------
        duration : float or array-like
            The time observed, above 0, in the units of the exposure.

        Returns
        -------
        float or numpy.ndarray
            R² at each duration.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
        >>> fit = jg.glm("N ~ zone", rows, exposure="t")
        >>> jg.decompose(fit).r2_at([1, 10]).round(3).tolist()
        [0.198, 0.24]
        """
        if not (np.asarray(duration, float) > 0).all():
            raise InputError(f"`duration` must be above 0, not {duration!r}.")
        return self.table.estimate["explained"] / (
            self._individual() + self.unit_noise / np.asarray(duration, float)
        )

    def duration_for(self, share: float = 0.5) -> float:
        """The duration at which R² reaches `share` of CID.

        It is `share` / (1 - `share`) times `unit_noise` / (explained + unexplained).

        Parameters
        ----------
        share : float, default 0.5
            The share of CID to reach, between 0 and 1.

        Returns
        -------
        float
            The time for which every policy must be observed, in the units of the exposure.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
        >>> fit = jg.glm("N ~ zone", rows, exposure="t")
        >>> round(jg.decompose(fit).duration_for(0.9), 2)
        2.22
        """
        check_fraction("share", share)
        if self._individual() <= 0:
            raise InputError(
                "The individual variance is estimated at 0 or less, so no duration reaches that share."
            )
        return float(share / (1 - share) * self.unit_noise / self._individual())

    def _document(self) -> Document:
        estimate = self.table.estimate
        tables = [("", self.table)]
        if self.phi_gamma is not None:
            tables.append(("If each policy's risk is gamma", self.phi_gamma.to_frame("phi").T))
        if self.autocorrelation is not None:
            tables.append(("Autocorrelation of the unexplained risk", self.autocorrelation))
        if estimate["unexplained"] >= 0:
            meaning = (
                f"The rating factors explain {estimate['cid']:.1%} of the real differences between policies "
                "(CID), "
                f"and {estimate['r2']:.2%} of the variation observed, which includes chance (R²)."
            )
        else:
            meaning = "The data shows no differences between policies beyond the rating factors and chance."
        return Document("Variance decomposition", tables=tables, notes=[meaning, *self.notes])


def _kind(model: Model, squares: str | None, overdispersed: bool) -> Kind:
    if squares is None and not model.options.choice.counts_claims:
        raise InputError(
            "For claim cost, `decompose` needs `squares`: "
            "a column with each row's sum of squared claim amounts. "
            "Without it, chance in the amounts cannot be told from real differences."
        )
    if squares is not None and overdispersed:
        raise InputError("`overdispersed` is for claim counts, and `squares` for claim cost. Leave one out.")
    if squares is None:
        return "overdispersed" if overdispersed else "counts"
    return "average" if model.family.measure is Measure.AMOUNT else "cost"


def _columns(given: Node | None, squares: Node | None, rows: Rows) -> tuple[np.ndarray, ...]:
    exposure = np.ones(len(rows)) if rows.frame.exposure is None else rows.frame.exposure
    if given is None and squares is None:
        return (exposure,)
    if given is not None and (rows.numbers(given) < 0).any():
        raise InputError(f"The weights `{given.title}` are negative in some rows. Correct them.")
    # Positive amounts have squares from total² / number, which is above 0, up to total².
    if squares is not None and not ((rows.numbers(squares) > 0) == (rows.claims > 0)).all():
        raise InputError(
            f"`{squares.title}` must be each row's sum of squared claim amounts: "
            "above 0 just where the cost is."
        )
    return exposure, *(exposure if node is None else rows.numbers(node) for node in (given, squares))


def _measure(
    fit: Fit,
    variation: Variation,
    extras: Callable[[Rows], tuple[np.ndarray, ...]],
    nodes: list[Node],
    power: float,
    adjust: bool,
) -> Measured:
    fitted = FittedSums(fit, variation, np.float64(power), extras, nodes)
    sums = VarianceSums(*fitted.values[:-1])
    adjustments = np.zeros(3)
    xi = np.asarray(figures_and_slopes(variation, fitted.values, adjustments)[0])[FIGURES.index("xi")]
    shared = (power, *variation.centres(sums, xi), SHORT_SHARE * fitted.values[-1] / fit.nobs)
    covariance, checks = fitted.covariance(tuple(map(np.float64, shared)), NOISY)
    if adjust:
        rate_variance = fitted.trace(Variation.rate_variance, robust=True)
        rate_covariance = fitted.trace(Variation.rate_covariance, robust=False)
        mean = sums.rate / sums.weight
        # The mean is fitted too, and takes its share of the fitted rates' spread with it.
        explained_bias = rate_variance - covariance[1, 1] / sums.weight
        explained_bias -= (mean**2 * covariance[0, 0] - 2 * mean * covariance[0, 1]) / sums.weight
        adjustments = np.array([explained_bias, 2 * rate_covariance - rate_variance, fit.rank])
    figures, slopes = jax.device_get(figures_and_slopes(variation, fitted.values, adjustments))
    errors = np.sqrt(np.abs(np.diag(slopes @ covariance @ slopes.T)))
    return Measured(np.array(figures), errors, sums, Checks(*checks))


def _doubts(table: pd.DataFrame, measured: Measured) -> list[str]:
    doubts = [
        f"The {name} variance is estimated below zero, "
        f"at {format_number(table.estimate[name])} (se {format_number(table.se[name])}), "
        f"so {root} is undefined and CID is not a share. Read it as none that this data can detect."
        for name, root in (("unexplained", "cuiv"), ("explained", "ceiv"))
        if table.estimate[name] < 0
    ]
    checks = measured.checks
    residual_squares = measured.sums.residual_squares
    uncertainty_share = checks.short_excess_squares / (checks.excess_squares or 1)
    has_most_residuals = checks.short_residual_squares > _MOST_SHORT_RESIDUALS * residual_squares
    if has_most_residuals or uncertainty_share > _MOST_SHORT_UNCERTAINTY:
        doubts.append(
            "Very short exposures dominate these sums: "
            f"{counted(checks.short_rows, 'row')} under {SHORT_SHARE:.0%} of the mean "
            f"exposure give {checks.short_residual_squares / residual_squares:.0%} of the squared "
            f"residuals and {uncertainty_share:.0%} of the uncertainty in the unexplained variance. "
            "Drop or merge them."
        )
    return doubts


def decompose(
    fit: Fit,
    power: float = 1,
    weights: str = "exposure",
    noise: str = "observed",
    adjust_df: bool = False,
    *,
    level: float = 0.95,
    overdispersed: bool = False,
    squares: str | None = None,
    policy: Any = None,
    period: str | None = None,
    by: str = "policy",
) -> Decomposition:
    """Split the variance of the claim rates into explained, unexplained and noise.

    A policy with N claims in the exposure t has the observed rate Y = N / t and the fitted rate lambda. Its
    own true rate has the mean lambda and the variance xi lambda^`power`. With means weighted by `weights`,
    the explained part is the variance of lambda, the noise is the mean of Y / t, and the unexplained part is
    the mean of (Y - lambda)^2 less the noise. R² is explained over all three, and CID is explained over the
    first two. Standard errors allow for the error in the fitted coefficients.

    A negative variance is reported as it is, with a warning. There is a warning too if very short exposures
    dominate the sums.

    Parameters
    ----------
    fit : Fit
        A log-link fit of claim counts, or with `squares` of claim cost, with its rows and without a random
        effect.
    power : float, default 1
        The power of lambda in the hidden risk's variance, which `variance_power` estimates.
    weights : str, default "exposure"
        The policies' weights: "exposure" for t, "inverse_variance" for t / lambda, or a column.
    noise : {"observed", "fitted"}, default "observed"
        "fitted" takes the noise as the mean of lambda / t. That is the paper's form, which is biased when
        durations differ.
    adjust_df : bool, default False
        Whether to remove the bias that comes from estimating the coefficients.
    level : float, default 0.95
        The confidence level of the intervals.
    overdispersed : bool, default False
        Whether to take the variance of Y as phi lambda / t, with Pearson's phi and no lasting hidden risk.
    squares : str, optional
        For a fit of claim cost, the column with each row's sum of squared claim amounts, which gives the
        noise.
    policy : str or list of str, optional
        The columns that say which rows are periods of one policy. Standard errors are then clustered by it.
    period : str, optional
        With `policy`, a column of whole numbers such as years. It adds the hidden risk's autocorrelation.
    by : {"policy", "period"}, default "policy"
        With `policy`, whether to decompose each policy's overall rate or the rows' rates.

    Returns
    -------
    Decomposition
        Its `table` has the three variances, R², CID and the other figures, with their intervals.

    References
    ----------
    Hössjer, O., Eriksson, B., Järnmalm, K. and Ohlsson, E. (2009). Assessing individual unexplained
    variation in non-life insurance. *ASTIN Bulletin* 39(1), 249–273.
    The decomposition is their equation 16, and R² and CID are 17 and 19.

    Examples
    --------
    >>> import jaxglm as jg
    >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
    >>> fit = jg.glm("N ~ zone", rows, exposure="t")
    >>> parts = jg.decompose(fit)
    >>> parts.table.estimate[["explained", "unexplained", "noise"]].round(2).tolist()
    [4.0, 12.25, 3.25]
    """
    source = rows_of(fit, "decompose" if policy is None else "decompose(policy=)")
    model = source.model
    check_choice("noise", noise, ("observed", "fitted"))
    check_choice("by", by, ("policy", "period"))
    normal_quantile(level)
    if not is_number(power):
        raise InputError(f"`power` must be a number, not {power!r}.")
    if period is not None and policy is None:
        raise InputError("`period` needs `policy`, the column that says which rows belong together.")
    if squares is not None and noise == "fitted":
        raise InputError('For claim cost the noise comes from `squares`. Leave out noise="fitted".')
    own = weights not in ("exposure", "inverse_variance") if isinstance(weights, str) else True
    given = node_for(source.table, weights, "weights") if own else None
    squared = None if squares is None else node_for(source.table, squares, "squares")
    variation = Variation(
        _kind(model, squares, overdispersed),
        "given" if own else weights,  # type: ignore[arg-type]
        noise,
        model.recipe.roles.scale_totals,
    )
    if state_of(fit, "decompose").solution.directions and (
        weights == "inverse_variance" or overdispersed or power < 0
    ):
        raise InputError(
            "A level with no claims has a rate of 0, which these options divide by. Merge it with `group()`."
        )
    extras = functools.partial(_columns, given, squared)
    nodes = [node for node in (given, squared) if node is not None]
    with computing_on(model.options.device), np.errstate(all="ignore"):
        if policy is None:
            measured = _measure(fit, variation, extras, nodes, float(power), adjust_df)
        else:
            measured = PolicyPeriods(fit, variation, extras, nodes, policy, period).measure(
                by == "policy", float(power), adjust_df
            )
    return _present(measured, variation, level, independent=policy is None)


def _phi_gamma(measured: Measured, variation: Variation, level: float) -> pd.Series | None:
    """phi with the standard error of equation A.7, which takes each policy's risk as gamma."""
    if variation.noise == "fitted" and variation.weights == "inverse_variance":
        return None  # there the error of the fitted weights matters too
    phi = measured.figures[FIGURES.index("phi")]
    checks = measured.checks
    if variation.noise == "fitted" and variation.weights != "exposure":
        error = np.sqrt(checks.fourth_moment) / measured.sums.fitted_noise
    else:
        variance = checks.fourth_moment - 2 * phi * checks.third_moment + phi**2 * checks.second_moment
        error = np.sqrt(variance) / measured.sums.observed_noise
    return estimate_table([phi], error, level).iloc[0].rename("phi")


def _unit_noise(sums: VarianceSums, kind: Kind) -> float:
    """The noise variance if every size were 1."""
    if kind == "overdispersed":
        return np.nan
    if kind == "average":
        return float(sums.rate_squared * sums.observed_noise / sums.psi_divisor / sums.weight)
    return float((sums.rate if kind == "counts" else sums.observed_unit_noise) / sums.weight)


def _present(measured: Measured, variation: Variation, level: float, independent: bool) -> Decomposition:
    sums = measured.sums
    table = estimate_table(measured.figures, measured.errors, level, list(FIGURES))
    if variation.kind == "average" and not sums.psi_divisor > 0:
        raise InputError(
            "No row has two claims, so chance in the amounts cannot be measured. "
            "Give the fit `weights=` the number of claims."
        )
    for name, root in (("unexplained", "cuiv"), ("explained", "ceiv")):
        if table.estimate[name] < 0:
            table.loc[root] = np.nan
    notes = _doubts(table, measured)
    for note in notes:
        warn(note)
    if variation.kind == "overdispersed":
        table.loc["xi"] = np.nan
        notes.append("An overdispersed Poisson has no random effect, so it has no xi.")
    phi_gamma = _phi_gamma(measured, variation, level) if variation.kind == "counts" and independent else None
    by_lag = None
    if (found := measured.autocorrelation) is not None:
        by_lag = estimate_table(found.estimates, found.errors, level, pd.Index(found.lags, name="lag"))
    return Decomposition(table, _unit_noise(sums, variation.kind), phi_gamma, by_lag, tuple(notes))
