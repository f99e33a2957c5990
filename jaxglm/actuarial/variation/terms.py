"""The sums behind Hössjer et al.'s decomposition, and the figures as functions of those sums."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxglm.inference.sums import Row
from jaxglm.runtime.kernels import kernel

FIGURES = ("mean", "explained", "unexplained", "noise", "r2", "cid", "xi", "phi", "ceiv", "cuiv", "cnv", "cv")
SHORT_SHARE = 0.05
"""An exposure under this share of the mean one is very short."""
_NO_SPREAD = 1e-13
"""An explained variance under this share of the squared mean is rounding error."""

Kind = Literal["counts", "overdispersed", "cost", "average"]
Number = Array | np.ndarray | float


class Units(NamedTuple):
    """Policies, or their periods, with the fitted `rate` lambda and the `observed` rate Y.

    `size` is the exposure t, or the number of claims behind an average. `given` is the user's weight, and
    `squares` the sum Q of squared claim amounts.
    """

    rate: Array
    observed: Array
    size: Array
    given: Array
    squares: Array


class VarianceSums(NamedTuple):
    """Totals over the units, or their terms, with the weights w. The formulas are those for counts.

    The noise variance, the paper's sigma_3^2, is psi times `fitted_noise` / `weight`. The factor psi is
    `observed_noise` / `psi_divisor`; it is Pearson's phi for an overdispersed Poisson, and a claim's squared
    coefficient of variation for averages.
    """

    weight: Any  # w
    rate: Any  # w lambda
    rate_squared: Any  # w lambda^2, for sigma_1^2
    rate_powered: Any  # w lambda^a, which xi scales to sigma_2^2
    fitted_noise: Any  # w lambda / t, as in equation 16
    psi_divisor: Any
    residual_squares: Any  # w (Y - lambda)^2, for sigma_2^2 + sigma_3^2
    observed_noise: Any  # w Y / t, as in equation 21
    observed_unit_noise: Any  # w Y, the same at t = 1

    @property
    def psi(self) -> Any:
        return self.observed_noise / self.psi_divisor


class Checks(NamedTuple):
    """The very short exposures' part in the sums, and the weighted central moments of equation A.7."""

    short_rows: Any
    short_residual_squares: Any
    short_excess_squares: Any
    excess_squares: Any
    second_moment: Any
    third_moment: Any
    fourth_moment: Any


def _places(*names: str) -> list[int]:
    return [VarianceSums._fields.index(name) for name in names]


NOISY = _places("residual_squares", "observed_noise")
"""The sums that hold the response."""


@dataclass(frozen=True)
class Variation:
    """One estimator. Its shared numbers are the power a, then xi, psi and the longest short exposure."""

    kind: Kind
    weights: Literal["exposure", "inverse_variance", "given"]
    noise: str
    weights_scale_totals: bool = True

    def fitted_noise(self, units: Units) -> Array:
        return (units.rate**2 if self.kind == "average" else units.rate) / units.size

    def weight(self, units: Units) -> Array:
        if self.weights == "inverse_variance":
            return 1 / self.fitted_noise(units)
        return units.given if self.weights == "given" else units.size

    def unit_terms(self, units: Units, power: Number) -> VarianceSums:
        w = self.weight(units)
        rate = units.rate
        size = units.size
        fitted_noise = self.fitted_noise(units)
        # To first order, the fitted rate does not move a squared residual's expectation.
        residual_square = lax.stop_gradient(units.observed - rate) ** 2
        if self.kind == "overdispersed":
            observed_noise = residual_square / fitted_noise
            psi_divisor = jnp.ones_like(rate)
        elif self.kind == "average":
            observed_noise = (units.squares - size * units.observed**2) / rate**2
            psi_divisor = size - 1
        else:
            observed_noise = w * (units.squares / size if self.kind == "cost" else units.observed) / size
            psi_divisor = w * fitted_noise
        return VarianceSums(
            weight=w,
            rate=w * rate,
            rate_squared=w * rate**2,
            rate_powered=w * jnp.exp(power * jnp.log(rate)),
            fitted_noise=w * fitted_noise,
            psi_divisor=psi_divisor,
            residual_squares=w * residual_square,
            observed_noise=observed_noise,
            observed_unit_noise=size * observed_noise,
        )

    def unit_noises(self, units: Units, power: Number, xi: Number, psi: Number) -> tuple[Array, Array]:
        """The two terms that hold the response, less their expectations."""
        terms = self.unit_terms(units, power)
        variance = psi * terms.fitted_noise + xi * terms.rate_powered
        return terms.residual_squares - variance, terms.observed_noise - psi * terms.psi_divisor

    def centres(self, sums: VarianceSums, xi: Number) -> tuple[Number, Number]:
        """xi and psi, for `unit_noises`."""
        if self.kind == "overdispersed":
            return 0.0, sums.psi
        return xi, 1.0 if self.kind == "counts" else sums.psi

    def figures(self, sums: VarianceSums, adjustments: Array | np.ndarray) -> Array:
        """In the order of `FIGURES`. `adjustments` allow for the fitted coefficients."""
        explained_bias, residual_bias, rank = adjustments
        mean = sums.rate / sums.weight
        explained = (sums.rate_squared - explained_bias) / sums.weight - mean**2
        explained = jnp.where(jnp.abs(explained) < _NO_SPREAD * mean**2, 0.0, explained)
        residual_sum = sums.residual_squares + residual_bias
        noise_sum = sums.psi * sums.fitted_noise
        phi = residual_sum / noise_sum
        if self.kind == "overdispersed":
            phi = sums.observed_noise / (sums.psi_divisor - rank)
            residual_sum = phi * sums.fitted_noise
            noise_sum = sums.fitted_noise
        elif self.noise == "fitted":
            noise_sum = sums.fitted_noise
            phi = phi if self.weights == "exposure" else residual_sum / noise_sum  # equations 21 and 31
        xi = (residual_sum - noise_sum) / sums.rate_powered
        unexplained = (residual_sum - noise_sum) / sums.weight
        noise = noise_sum / sums.weight
        total = explained + unexplained + noise
        r2 = explained / total
        cid = explained / (explained + unexplained)
        coefficients = [_root(variance) / mean for variance in (explained, unexplained, noise, total)]
        return jnp.stack([mean, explained, unexplained, noise, r2, cid, xi, phi, *coefficients])

    # What `FittedSums` asks for

    @property
    def moving(self) -> tuple[int, ...]:
        """The sums that depend on the fitted rates. No standard error needs `observed_unit_noise`."""
        if self.weights == "inverse_variance":
            fixed = _places("observed_unit_noise")
        elif self.kind in ("counts", "cost"):
            fixed = _places("weight", "residual_squares", "observed_noise", "observed_unit_noise")
        else:
            fixed = _places("weight", "psi_divisor", "residual_squares", "observed_unit_noise")
        return tuple(place for place in range(len(VarianceSums._fields)) if place not in fixed)

    def units(self, row: Row) -> Units:
        exposure, given, squares = (*row.extras, row.weight, row.weight)[:3]
        size = row.weight * exposure if self.weights_scale_totals else exposure
        return Units(row.mean / exposure, row.response / exposure, size, given, squares)

    def terms(self, row: Row, power: Number) -> tuple[Array, ...]:
        units = self.units(row)
        return (*self.unit_terms(units, power), units.size)

    def noises(self, row: Row, shared: tuple[Number, ...]) -> tuple[dict[int, Array], tuple[Array, ...]]:
        units = self.units(row)
        noises = self.unit_noises(units, *shared[:3])
        return dict(zip(NOISY, noises, strict=True)), self.checks(units, *shared)

    def checks(self, units: Units, power: Number, xi: Number, psi: Number, longest_short: Number) -> Checks:
        terms = self.unit_terms(units, power)
        is_short = units.size < longest_short
        if self.kind in ("counts", "cost"):
            excess_squares = (terms.residual_squares - terms.observed_noise) ** 2
        else:
            excess_squares = jnp.zeros_like(terms.residual_squares)
        # With a gamma risk the claims are negative binomial, with this variance over Poisson's, less 1.
        overdispersion = units.size * jnp.maximum(xi, 0) * terms.rate_powered / terms.rate
        second = units.size * units.rate * (1 + overdispersion)
        third = second * (1 + 2 * overdispersion)
        fourth = second * (1 + 6 * overdispersion * (1 + overdispersion)) + 2 * second**2
        moment_weight = (terms.weight / units.size**2) ** 2
        return Checks(
            short_rows=jnp.where(is_short, jnp.ones_like(excess_squares), 0.0),
            short_residual_squares=jnp.where(is_short, terms.residual_squares, 0.0),
            short_excess_squares=jnp.where(is_short, excess_squares, 0.0),
            excess_squares=excess_squares,
            second_moment=moment_weight * second,
            third_moment=moment_weight * third,
            fourth_moment=moment_weight * fourth,
        )

    def rate_variance(self, row: Row, slope: Array, score: Array) -> Array:
        """Times x'Vx, this is w Var(lambda), for the fitted lambda."""
        units = self.units(row)
        return self.weight(units) * (slope / row.extras[0]) ** 2

    def rate_covariance(self, row: Row, slope: Array, score: Array) -> Array:
        """Times x'I^-1 x, this is w Cov(Y, lambda): how far the row draws its own fitted rate."""
        units = self.units(row)
        return self.weight(units) * slope / row.extras[0] * score * (units.observed - units.rate)


def _root(variance: Array) -> Array:
    """The caller blanks the root of a negative variance. A NaN here would spoil every derivative."""
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0)


@kernel(static=1, is_quick=True)
def figures_and_slopes(variation: Variation, sums: Array, adjustments: Array) -> tuple[Array, Array]:
    def of(sums: Array) -> Array:
        return variation.figures(VarianceSums(*sums[: len(VarianceSums._fields)]), adjustments)

    return of(sums), jax.jacfwd(of)(sums)


class Autocorrelation(NamedTuple):
    lags: list[int]
    estimates: np.ndarray
    errors: np.ndarray


class Measured(NamedTuple):
    """The `FIGURES` with their standard errors, and the totals behind them."""

    figures: np.ndarray
    errors: np.ndarray
    sums: VarianceSums
    checks: Checks
    autocorrelation: Autocorrelation | None = None
