"""Families for claim counts. With a prior weight w, the count is w y and its mean is w mu."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special as scipy_special

from jaxglm.errors import InputError, is_number
from jaxglm.families import special
from jaxglm.families.base import Distribution, Family, FittedRows, HeldFamily, Measure, Support, scipy_law
from jaxglm.families.links import Mean
from jaxglm.families.parameters import Parameter, ParameterEstimate, Theta

_LEAST_SCORE = 1e-6
"""In standard errors. Below it, the score for alpha at 0 is rounding."""
_LARGEST_FIRST_ALPHA = 1e12
_SURVEY_STEP = 3.0
_LEAST_SURVEYED_SHAPE = 0.05


@dataclass(frozen=True)
class _PoissonLaw:
    """As SciPy's, without the half second that importing `scipy.stats` would add to every report."""

    mean: np.ndarray

    def pmf(self, k: np.ndarray) -> np.ndarray:
        return np.exp(scipy_special.xlogy(k, self.mean) - self.mean - scipy_special.gammaln(k + 1))

    def cdf(self, k: np.ndarray) -> np.ndarray:
        return np.where(k < 0, 0.0, scipy_special.pdtr(np.maximum(k, 0), self.mean))

    def sf(self, k: np.ndarray) -> np.ndarray:
        return np.where(k < 0, 1.0, scipy_special.pdtrc(np.maximum(k, 0), self.mean))

    def rvs(self, random_state: np.random.Generator) -> np.ndarray:
        return random_state.poisson(self.mean)


class Poisson(Family):
    name = "poisson"
    support = Support(0.0)
    measure = Measure.COUNT
    canonical_link = "log"
    concave_powers = (0.0, 1.0)
    variance_is_mean = True
    saturated_by_count = True
    takes_random_effect = True

    @property
    def pools_rows(self) -> bool:
        return self.link.name == self.canonical_link

    def log_kernel(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        return w * (y * mean.log - mean.value)

    def saturated(self, y: Array, w: Array, theta: Theta) -> Array:
        return special.saturated_poisson(w * y)

    def deviance(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        return 2 * w * special.half_poisson_deviance(y, mean.value)

    def variance(self, mean: Mean, w: Array, theta: Theta) -> Array:
        return mean.value / w

    def distribution(self, mu: np.ndarray, w: np.ndarray, theta: Theta, dispersion: float) -> Distribution:
        return Distribution(_PoissonLaw(w * mu), w, discrete=True)


class QuasiPoisson(Poisson):
    name = "quasipoisson"
    has_dispersion = True
    takes_random_effect = False

    @property
    def has_likelihood(self) -> bool:
        return False


@dataclass(frozen=True)
class _ScoreAtZero:
    """The score for alpha at 0 and its information, both times 2."""

    family: "NegativeBinomial"

    def __call__(self, y: Array, mean: Mean, w: Array) -> tuple[Array, Array]:
        count = w * y
        expected = w * mean.value
        unit = 1 / self.family.size(expected, jnp.ones_like(expected))
        return unit * ((count - expected) ** 2 - count), (unit * expected) ** 2


def _counts(y: Array, mean: Mean, w: Array) -> tuple[Array]:
    return (w * y,)


class NegativeBinomial(Family):
    """A gamma mixture of Poissons. The two forms differ in how the gamma's shape follows the mean."""

    support = Support(0.0)
    measure = Measure.COUNT
    options = ("alpha",)
    boundary_note = (
        "alpha is 0, on the boundary: the data shows no overdispersion beyond the model, "
        "so this is the Poisson fit."
    )

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("alpha", 1.0, 0.0, math.inf),)

    def size(self, expected: Array, alpha: Array) -> Array:
        raise NotImplementedError

    @property
    def at_boundary(self) -> Family:
        return Poisson(self.link)

    def holding(self, given: Mapping[str, float]) -> HeldFamily:
        alpha = given["alpha"]
        if not is_number(alpha) or alpha < 0:
            raise InputError(f"`alpha` must be a number that is 0 or more, not {alpha!r}.")
        return HeldFamily(self, (float(alpha),)) if alpha else HeldFamily(self.at_boundary, ())

    def pilot(self, guess: tuple[float, ...]) -> HeldFamily:
        return HeldFamily(self.at_boundary, ())

    def start(self, pilot: FittedRows, guess: tuple[float, ...]) -> tuple[float, ...] | None:
        """One scoring step from the Poisson fit, unless the likelihood falls as alpha leaves 0."""
        score, information = pilot.sum(_ScoreAtZero(self))
        if not score > _LEAST_SCORE * np.sqrt(information):
            return None
        return guess or (min(score / information, _LARGEST_FIRST_ALPHA),)

    def survey(self, fitted: FittedRows) -> list[tuple[float, ...]]:
        """From barely more than a Poisson's variance, at the mean count, to a very long tail."""
        mean_count = max(fitted.sum(_counts)[0] / fitted.count, _SURVEY_STEP**-2)
        shape = _SURVEY_STEP * max(mean_count, _SURVEY_STEP)
        alphas: list[tuple[float, ...]] = []
        while shape > _LEAST_SURVEYED_SHAPE * min(mean_count, 1):
            alphas.append((float(self.size(mean_count, 1.0)) / shape,))  # type: ignore[arg-type]
            shape /= _SURVEY_STEP
        return alphas

    def log_density(self, y: Array, mean: Mean, w: Array, theta: Theta, dispersion: Array) -> Array:
        count, expected = w * y, w * mean.value
        size = self.size(expected, theta[0])
        density = special.saturated_negative_binomial(count, size)
        density -= special.half_negative_binomial_deviance(count, expected, size)
        return jnp.where(expected >= 0, density, jnp.nan)

    def variance(self, mean: Mean, w: Array, theta: Theta) -> Array:
        return mean.value / w + mean.value**2 / self.size(w * mean.value, theta[0])

    def distribution(self, mu: np.ndarray, w: np.ndarray, theta: Theta, dispersion: float) -> Distribution:
        expected = np.maximum(w * mu, 1e-300)
        size = self.size(expected, theta[0])  # type: ignore[arg-type]
        return Distribution(scipy_law("nbinom", size, size / (size + expected)), w, discrete=True)


class NB2(NegativeBinomial):
    """Variance mu + alpha mu^2."""

    name = "nb2"
    concave_links = ("log",)
    takes_random_effect = True
    orthogonal_parameters = True
    saturated_by_count = True
    sums_saturated_apart = True

    def restated(self, estimates: Mapping[str, ParameterEstimate]) -> dict[str, ParameterEstimate]:
        alpha, se, estimated = estimates["alpha"]
        return (
            {"theta = 1/alpha": ParameterEstimate(1 / alpha, se / alpha**2, estimated)} if alpha > 0 else {}
        )

    def size(self, expected: Array, alpha: Array) -> Array:
        return 1 / alpha

    def log_kernel(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        return w * y * mean.log - (w * y + 1 / theta[0]) * special.log1p(theta[0] * w * mean.value)

    def joint_log_kernel(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        """Less the `saturated` part, which the solver sums over the distinct counts."""
        return jnp.where(mean.value >= 0, -self.deviance(y, mean, w, theta) / 2, jnp.nan)

    def saturated(self, y: Array, w: Array, theta: Theta) -> Array:
        return special.saturated_negative_binomial(w * y, 1 / theta[0])

    def deviance(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        return 2 * special.half_negative_binomial_deviance(w * y, w * mean.value, 1 / theta[0])


class NB1(NegativeBinomial):
    """Variance (1 + alpha) mu."""

    name = "nb1"

    @property
    def has_expected_information(self) -> bool:
        return False

    def size(self, expected: Array, alpha: Array) -> Array:
        return expected / alpha

    def log_kernel(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        return self.joint_log_kernel(y, mean, w, theta)

    def deviance(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        saturated = special.saturated_negative_binomial(w * y, special.positive(w * y) / theta[0])
        return 2 * (saturated - self.log_kernel(y, mean, w, theta))
