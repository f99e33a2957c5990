"""Link functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr
from scipy import special


class Mean(NamedTuple):
    """A mean with the logs that densities need, each taken straight from the linear predictor.

    A log is NaN outside its range. That makes the likelihood NaN, and the solver steps back.
    """

    value: Array
    log: Array
    log_complement: Array


def plain_mean(value: Array) -> Mean:
    return Mean(value, jnp.log(value), jnp.log1p(-value))


def _from_log(eta: Array) -> Mean:
    return Mean(jnp.exp(eta), eta, jnp.log(-jnp.expm1(eta)))


def _from_logit(eta: Array) -> Mean:
    return Mean(jax.nn.sigmoid(eta), -jnp.logaddexp(0.0, -eta), -jnp.logaddexp(0.0, eta))


def _from_probit(eta: Array) -> Mean:
    return Mean(ndtr(eta), log_ndtr(eta, series_order=8), log_ndtr(-eta, series_order=8))


def _from_cloglog(eta: Array) -> Mean:
    hazard = jnp.exp(jnp.minimum(eta, 300.0))
    value = -jnp.expm1(-hazard)
    return Mean(value, jnp.where(eta < -40, eta, jnp.log(value)), -hazard)


@dataclass(frozen=True)
class Link:
    """`mean` serves the kernels; `apply` and `invert` serve NumPy arrays.

    `limits` are the means that an infinite linear predictor reaches, from below and from above. A link
    that `breaks_at_zero` is not monotone across a linear predictor of 0.
    """

    name: str
    mean: Callable[[Array], Mean]
    apply: Callable[[Any], Any]
    invert: Callable[[Any], Any]
    limits: tuple[float | None, float | None] = (None, None)
    breaks_at_zero: bool = False
    least_predictor: float = -np.inf

    @property
    def rises(self) -> bool:
        """Whether a higher linear predictor gives a higher mean."""
        return bool(self.apply(0.75) > self.apply(0.25))

    @property
    def unit_free(self) -> bool:
        return self.limits[0] is not None

    def __reduce__(self) -> tuple[Any, ...]:
        # By name, so that a worker process meets the same object and reuses its compiled pass.
        return link_named, (self.name,)


LINKS = {
    link.name: link
    for link in (
        Link("log", _from_log, np.log, np.exp, (0.0, None)),
        Link("identity", plain_mean, np.positive, np.positive),
        Link("logit", _from_logit, special.logit, special.expit, (0.0, 1.0)),
        Link("probit", _from_probit, special.ndtri, special.ndtr, (0.0, 1.0)),
        Link(
            "cloglog",
            _from_cloglog,
            lambda mu: np.log(-np.log1p(-mu)),
            lambda eta: -np.expm1(-np.exp(eta)),
            (0.0, 1.0),
        ),
        Link("inverse", lambda eta: plain_mean(1 / eta), np.reciprocal, np.reciprocal, breaks_at_zero=True),
        Link(
            "sqrt",
            lambda eta: plain_mean(jnp.where(eta > 0, eta**2, jnp.nan)),
            np.sqrt,
            np.square,
            breaks_at_zero=True,
            least_predictor=0.0,
        ),
    )
}


def link_named(name: str) -> Link:
    return LINKS[name]
