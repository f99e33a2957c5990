"""What the library needs to know about a response distribution. A family answers all of it for itself."""

import enum
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.families.links import Link, Mean
from jaxglm.families.parameters import Parameter, ParameterEstimate, Theta


class Measure(enum.Enum):
    """What a family's response stands for, which decides the questions that suit its fits."""

    COUNT = "a number of claims"
    COST = "a total cost, which may be 0"
    AMOUNT = "the amount of a claim"
    OTHER = "something else"


class Support(NamedTuple):
    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = True
    includes_high: bool = True


class Edge(NamedTuple):
    """A linear predictor at which the valid means end, though the likelihood is still finite.

    They lie above it if `side` is 1, and below it if -1. Only rows with this `response` can reach it, or any
    row if that is None.
    """

    predictor: float
    side: int
    response: float | None


class HeldFamily(NamedTuple):
    """A family with its parameters held at `theta`."""

    family: "Family"
    theta: tuple[float, ...]


RowStatistic = Callable[[Array, Mean, Array], tuple[Array, ...]]
"""Columns to sum, from the response, the mean and the weight.

It must be hashable: it keys a compiled pass.
"""


class FittedRows(Protocol):
    """The sums that a family may ask of a fit. It never sees the design."""

    @property
    def count(self) -> float: ...

    @property
    def theta(self) -> np.ndarray: ...

    @property
    def deviance(self) -> float: ...

    def log_density(self, dispersion: float) -> float: ...

    def sum(self, statistic: RowStatistic) -> np.ndarray: ...

    def saturated(self, family: "Family") -> Callable[[np.ndarray], float]:
        """The sum of `family.saturated` over the rows with a claim, as a function of its parameters."""
        ...


class Distribution(NamedTuple):
    """The law of `scale` times the response. `law` has SciPy's `cdf`, `sf` and `rvs`.

    Where `discrete` is None, it is taken to be so if every response is whole.
    """

    law: Any
    scale: np.ndarray | float = 1.0
    discrete: bool | None = False


@dataclass(frozen=True)
class Family:
    """A log-density and a variance function. Instances are hashable: they key the compiled passes.

    In every method `y` is the response and `w` the prior weight of each row. A new family gives `name`,
    `support`, `log_kernel`, `deviance`, `variance`, `distribution`, and `saturated` or `log_density`.
    """

    link: Link

    name: ClassVar[str]
    support: ClassVar[Support] = Support()
    measure: ClassVar[Measure] = Measure.OTHER
    default_link: ClassVar[str] = "log"
    canonical_link: ClassVar[str | None] = None
    concave_links: ClassVar[tuple[str, ...]] = ()
    """Links beside the canonical one with which the family `is_log_concave`."""
    concave_powers: ClassVar[tuple[float, float] | None] = None
    """The least and the greatest exponent of a power link with which it is so too."""
    needs_positive_mean: ClassVar[bool] = False
    """Even though the response may be negative."""
    survives_infinite_mean: ClassVar[bool] = False
    """Whether the density stays above 0 as the mean grows without bound."""
    has_dispersion: ClassVar[bool] = False
    """Whether the variance has a factor that Pearson's statistic estimates."""
    weights_repeat: ClassVar[bool] = False
    """Whether a prior weight multiplies the log-density, where elsewhere it scales the precision."""
    takes_trials: ClassVar[bool] = False
    """Whether the response may be `cbind(successes, failures)`, or labels."""
    variance_is_mean: ClassVar[bool] = False
    """Up to the dispersion. With the log link, sums by tariff cell then have the estimate of the rows."""
    takes_random_effect: ClassVar[bool] = False
    options: ClassVar[tuple[str, ...]] = ()
    """The parameters that a user may fix, by the argument of that name."""
    orthogonal_parameters: ClassVar[bool] = False
    """Whether the expected information between the parameters and the coefficients is 0."""
    saturated_by_count: ClassVar[bool] = False
    """Whether the log-density is `saturated`, which depends on the count alone, less half the deviance."""
    sums_saturated_apart: ClassVar[bool] = False
    """Whether `joint_log_kernel` leaves out `saturated`, which is costly and is 0 without a claim."""
    saturated_is_series: ClassVar[bool] = False
    """Whether `saturated` is so costly that it pays to pick out the rows with a claim. It is 0 elsewhere."""

    # What the family is

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return ()

    @property
    def counts_claims(self) -> bool:
        return self.measure is Measure.COUNT

    @property
    def is_count_distribution(self) -> bool:
        return self.counts_claims and self.has_likelihood

    @property
    def has_whole_totals(self) -> bool:
        return (self.takes_trials or self.counts_claims) and not self.has_dispersion

    @property
    def has_variance(self) -> bool:
        return True

    @property
    def has_expected_information(self) -> bool:
        """Whether X'WX with the variance function's weights is the Fisher information."""
        return True

    @property
    def has_likelihood(self) -> bool:
        return True

    @property
    def has_cdf(self) -> bool:
        return self.has_likelihood

    @property
    def has_sampler(self) -> bool:
        return self.has_likelihood

    @property
    def has_canonical_link(self) -> bool:
        return self.canonical_link == self.link.name

    @property
    def boundaries(self) -> tuple[float | None, float | None]:
        """The responses that are fitted best by an infinite linear predictor."""
        low, high = self.link.limits
        reaches_low = self.support.includes_low and low == self.support.low
        reaches_high = self.support.includes_high and high == self.support.high
        if not self.link.rises and self.support.includes_low and self.support.low == 0:
            return (None, 0.0)
        return (low if reaches_low else None, high if reaches_high else None)

    def _ends(self) -> Iterator[tuple[Edge, bool]]:
        """Each end of the valid linear predictors, and whether the likelihood can be finite there."""
        link = self.link
        support = self.support
        side = 1 if link.rises else -1
        with np.errstate(all="ignore"):
            at_zero, at_high, at_infinity = link.apply(np.array([0.0, support.high, math.inf])).tolist()
        if math.isfinite(at_zero) and support.low == 0:
            yield Edge(at_zero, side, 0.0), support.includes_low
        elif math.isfinite(at_zero) and (self.needs_positive_mean or link.breaks_at_zero):
            yield Edge(at_zero, side, None), True
        if math.isfinite(at_high) and support.high < math.inf:
            yield Edge(at_high, -side, support.high), support.includes_high
        if math.isfinite(at_infinity) and support.low == 0:
            yield Edge(at_infinity, -side, None), self.survives_infinite_mean

    @property
    def valid_range(self) -> tuple[Edge, ...]:
        """What every row's linear predictor must stay inside."""
        return tuple(edge._replace(response=None) for edge, _ in self._ends())

    @functools.cached_property
    def edges(self) -> tuple[Edge, ...]:
        """Where the best fit may lie on the edge of the valid means."""
        return tuple(edge for edge, is_reached in self._ends() if is_reached)

    @property
    def is_log_concave(self) -> bool:
        """Whether the log-density is concave in the linear predictor, so that it has only one peak."""
        if self.concave_powers is not None and self.link.exponent is not None:
            least, greatest = self.concave_powers
            return least <= self.link.exponent <= greatest
        return self.has_canonical_link or self.link.name in self.concave_links

    # Its density, row by row

    @property
    def pools_rows(self) -> bool:
        """Whether rows that share a random effect tell of it only by their total, a Poisson count."""
        return False

    def log_kernel(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        """The log-density at unit dispersion, less terms that do not hold the mean."""
        raise NotImplementedError

    def joint_log_kernel(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        """The same, keeping the terms that hold a parameter."""
        return self.log_density(y, mean, w, theta, jnp.ones(()))

    def log_density(self, y: Array, mean: Mean, w: Array, theta: Theta, dispersion: Array) -> Array:
        return self.saturated(y, w / dispersion, theta) - self.deviance(y, mean, w, theta) / (2 * dispersion)

    def saturated(self, y: Array, w: Array, theta: Theta) -> Array:
        """The log-density of y at mean y."""
        return jnp.full_like(y, jnp.nan)

    def deviance(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        raise NotImplementedError

    def variance(self, mean: Mean, w: Array, theta: Theta) -> Array:
        """Var(y) at unit dispersion."""
        raise NotImplementedError

    def distribution(self, mu: np.ndarray, w: np.ndarray, theta: Theta, dispersion: float) -> Distribution:
        """Only for a family that `has_cdf` or `has_sampler`."""
        raise NotImplementedError

    # How its parameters are estimated

    def holding(self, given: Mapping[str, float]) -> HeldFamily:
        """What is fitted when the user has fixed the `options`. Refuses values that are out of range."""
        return HeldFamily(self, tuple(given[parameter.name] for parameter in self.parameters))

    def pilot(self, guess: tuple[float, ...]) -> HeldFamily | None:
        """What is fitted first, to start the parameters from.

        None to go straight on from an earlier `guess`.
        """
        return None if guess else HeldFamily(self, tuple(parameter.start for parameter in self.parameters))

    def start(self, pilot: FittedRows, guess: tuple[float, ...]) -> tuple[float, ...] | None:
        """Where the `joint` family's parameters start. None if the maximum is the pilot, `at_boundary`."""
        return tuple(pilot.theta)

    def survey(self, fitted: FittedRows) -> list[tuple[float, ...]]:
        """Values of the parameters, in order, close enough that a second peak of the profile would show."""
        return []

    @property
    def joint(self) -> "Family":
        """The family whose parameters are estimated together with the coefficients."""
        return self

    def at(self, theta: np.ndarray) -> HeldFamily:
        """The fitted distribution, once the parameters are known."""
        return HeldFamily(self, tuple(theta.tolist()))

    @property
    def at_boundary(self) -> "Family | None":
        """What the family becomes when its parameter is 0."""
        return None

    # How it is reported

    boundary_note: ClassVar[str] = ""
    """What the summary says of a fit `at_boundary`."""

    def log_likelihood(self, fitted: FittedRows) -> float:
        """As in R, a dispersion is taken here as the deviance over the number of rows."""
        if not self.has_likelihood:
            return np.nan
        dispersion = fitted.deviance / fitted.count if self.has_dispersion else 1.0
        return np.inf if dispersion <= 0 else fitted.log_density(dispersion)

    def restated(self, estimates: Mapping[str, ParameterEstimate]) -> dict[str, ParameterEstimate]:
        """The parameters in other forms that the summary should show too."""
        return {}


def scipy_law(name: str, *shape: Any, **options: Any) -> Any:
    from scipy import stats  # slow to import, and only residuals and simulation need it

    return getattr(stats, name)(*shape, **options)


def with_slope(function: Any, x: Array) -> tuple[Any, Any]:
    """A row-by-row function's values and derivatives."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))
