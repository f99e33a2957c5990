"""A family from a researcher's own log-density."""

import dataclasses
import math
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.errors import InputError
from jaxglm.families.base import Distribution, Family
from jaxglm.families.links import Link, Mean, link_named
from jaxglm.families.parameters import Parameter, Theta
from jaxglm.runtime.fork import require_unforked

_NAMED_RANGES = {"real": (-math.inf, math.inf), "positive": (0.0, math.inf), "unit": (0.0, 1.0)}
# Means just inside the link's range, since a density written with logs is NaN at its edge.
_LEAST_MEAN = 1e-100
_LARGEST_PROBABILITY = 1 - 1e-15


@dataclass(frozen=True)
class CustomFamily(Family):
    """Made by `family`. A prior weight multiplies the row's log-density."""

    logpdf: Callable[..., Any] = field(compare=False)
    extra: tuple[Parameter, ...]
    variance_function: Callable[..., Any] | None = field(compare=False)
    cdf: Callable[..., Any] | None = field(compare=False)
    sample: Callable[..., Any] | None = field(compare=False)
    discrete: bool | None
    # Stands in for the functions, so that a copy sent to a worker finds the passes compiled there.
    token: uuid.UUID = field(default_factory=uuid.uuid4, repr=False)

    name = "custom"
    weights_repeat = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.extra

    @property
    def has_variance(self) -> bool:
        return self.variance_function is not None

    @property
    def has_expected_information(self) -> bool:
        return self.has_variance

    @property
    def is_count_distribution(self) -> bool:
        return bool(self.discrete)

    @property
    def has_cdf(self) -> bool:
        return self.cdf is not None

    @property
    def has_sampler(self) -> bool:
        return self.sample is not None

    @property
    def boundaries(self) -> tuple[float | None, float | None]:
        return self.link.limits

    def with_link(self, link: Link) -> "CustomFamily":
        return dataclasses.replace(self, link=link)

    def named(self, theta: Theta) -> dict[str, Any]:
        return {parameter.name: theta[i] for i, parameter in enumerate(self.extra)}

    def _rows(self, y: Array, mu: Array, theta: Theta) -> Array:
        return jax.vmap(lambda y, mu, own: self.logpdf(y, mu, **own))(y, mu, self._by_row(theta, mu))

    def _by_row(self, theta: Theta, mu: Array) -> dict[str, Array]:
        """A formula may give each row its own value."""
        return {name: jnp.broadcast_to(value, mu.shape) for name, value in self.named(theta).items()}

    def log_kernel(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        return w * self._rows(y, mean.value, theta)

    def log_density(self, y: Array, mean: Mean, w: Array, theta: Theta, dispersion: Array) -> Array:
        return self.log_kernel(y, mean, w, theta)

    def deviance(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        low, high = self.link.limits
        best = jnp.clip(
            y, None if low is None else _LEAST_MEAN, None if high is None else _LARGEST_PROBABILITY
        )
        return 2 * w * (self._rows(y, best, theta) - self._rows(y, mean.value, theta))

    def variance(self, mean: Mean, w: Array, theta: Theta) -> Array:
        function = self.variance_function
        if function is None:
            return jnp.full_like(w, jnp.nan)
        return (
            jax.vmap(lambda mu, own: function(mu, **own) + 0 * mu)(
                mean.value, self._by_row(theta, mean.value)
            )
            / w
        )

    def distribution(self, mu: np.ndarray, w: np.ndarray, theta: Theta, dispersion: float) -> Distribution:
        return Distribution(_CustomLaw(self, mu, theta), discrete=self.discrete)


@dataclass
class _CustomLaw:
    family: CustomFamily
    mu: np.ndarray
    theta: Theta

    def cdf(self, y: np.ndarray) -> np.ndarray:
        assert self.family.cdf is not None
        require_unforked()
        with jax.enable_x64(True):
            return np.asarray(self.family.cdf(y, self.mu, **self.family.named(self.theta)), float)

    def sf(self, y: np.ndarray) -> np.ndarray:
        return 1 - self.cdf(y)

    def rvs(self, random_state: np.random.Generator) -> np.ndarray:
        assert self.family.sample is not None
        require_unforked()
        with jax.enable_x64(True):
            key = jax.random.key(random_state.integers(2**62))
            return np.asarray(self.family.sample(key, self.mu, **self.family.named(self.theta)), float)


def _parameter(name: str, given: Any) -> Parameter:
    if isinstance(given, Mapping):
        given = (given.get("start"), given.get("range", (given.get("lower"), given.get("upper"))))
    bounds: Any
    start, *bounds = given if isinstance(given, tuple | list) and given else (given,)
    if len(bounds) == 1:
        bounds = _NAMED_RANGES.get(bounds[0], bounds) if isinstance(bounds[0], str) else bounds[0]
    low, high = bounds if isinstance(bounds, tuple | list) and len(bounds) == 2 else (None, None)
    low = -math.inf if low is None else low
    high = math.inf if high is None else high
    well_formed = (not bounds or isinstance(bounds, tuple | list) and len(bounds) == 2) and all(
        isinstance(number, Real) for number in (start, low, high)
    )
    if not well_formed or not low < start < high:
        raise InputError(
            f"`params[{name!r}]` must be (start, low, high) with the start strictly inside, such as "
            f"(1.0, 0, None), not {given!r}."
        )
    return Parameter(name, float(start), float(low), float(high))


def family(
    logpdf: Callable[..., Any],
    *,
    link: str = "log",
    params: Mapping[str, Any] | None = None,
    variance: Callable[..., Any] | None = None,
    cdf: Callable[..., Any] | None = None,
    sample: Callable[..., Any] | None = None,
    discrete: bool | None = None,
) -> CustomFamily:
    """Make a family from a log-density of your own, to pass to `glm`.

    The fit maximizes the sum of `weight * logpdf(y, mu, **params)` over the coefficients and `params`
    together. All derivatives come from automatic differentiation.

    Parameters
    ----------
    logpdf : callable
        `logpdf(y, mu, **params)` gives one row's log-density at the mean mu. Write it with `jax.numpy`.
    link : str, default "log"
        The link function, as in `glm`.
    params : dict, optional
        Each further parameter's name and `(start, low, high)`, with None for no bound.
    variance : callable, optional
        `variance(mu, **params)` gives one row's variance. It allows expected information, Pearson residuals
        and leverages. Without it, standard errors use observed information.
    cdf : callable, optional
        `cdf(y, mu, **params)` is the distribution function, for arrays of rows. It allows quantile residuals.
    sample : callable, optional
        `sample(key, mu, **params)` draws a response for each mean in the array mu, from a JAX random key. It
        allows `simulate`.
    discrete : bool, optional
        Whether `cdf` jumps at whole numbers. By default it does if every response is one.

    Returns
    -------
    CustomFamily
        The `family` argument for `glm`, and for `load` of a model that was fitted with it.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> import jaxglm as jg
    >>> exponential = jg.family(lambda y, mu: -jnp.log(mu) - y / mu)
    >>> jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}, exponential).fitted.round(4).tolist()
    [4.0, 4.0, 4.0, 4.0]
    """
    if params is not None and not isinstance(params, Mapping):
        raise InputError(f"`params` must map names to (start, low, high), not {params!r}.")
    extra = tuple(_parameter(name, given) for name, given in (params or {}).items())
    for name, function in {"logpdf": logpdf, "variance": variance, "cdf": cdf, "sample": sample}.items():
        if not callable(function) and (function is not None or name == "logpdf"):
            raise InputError(f"`{name}` must be a function, not {function!r}.")
    made = CustomFamily(link_named(link), logpdf, extra, variance, cdf, sample, discrete)

    def trial(y: Array, theta: Array) -> tuple[Array, Array]:
        mean = made.link.mean(y)
        return made.log_kernel(y, mean, y, theta).reshape(y.shape), made.variance(mean, y, theta)

    try:
        with jax.enable_x64(True):
            jax.eval_shape(trial, np.ones(3), np.ones(len(extra)))
    except (TypeError, ValueError) as error:
        raise InputError(
            "`logpdf(y, mu, **params)` and `variance(mu, **params)` must use jax.numpy and give one number "
            f"for one row, but a trial call failed: {str(error).splitlines()[0]}"
        ) from error
    return made
