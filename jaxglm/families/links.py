"""Link functions."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr
from scipy import special

from jaxglm.errors import InputError, listing

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_POWER = re.compile(rf"power\((?:lambda=)?(?P<number>-?{_NUMBER})(?:/(?P<divisor>{_NUMBER}))?\)")
_LARGEST_DENOMINATOR = 100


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


def _from_cauchit(eta: Array) -> Mean:
    # As angles, both tails keep their digits.
    value = jnp.arctan2(1.0, -eta) / np.pi
    return Mean(value, jnp.log(value), jnp.log(jnp.arctan2(1.0, eta) / np.pi))


def _cauchit(mu: Any) -> Any:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sign(mu - 0.5) / np.tan(np.pi * np.minimum(mu, 1 - mu))


@dataclass(frozen=True)
class _FromPower:
    """The mean whose power of `exponent` is the linear predictor."""

    exponent: float

    def __call__(self, eta: Array) -> Mean:
        return _from_log(jnp.log(jnp.where(eta > 0, eta, jnp.nan)) / self.exponent)


@dataclass(frozen=True)
class _Raise:
    """Below 0, a positive power stays at its limit of 0, and a negative one has no value."""

    exponent: float

    def __call__(self, x: Any) -> Any:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.power(np.maximum(x, 0.0) if self.exponent > 0 else x, self.exponent)


@dataclass(frozen=True)
class Link:
    """`mean` serves the kernels; `apply` and `invert` serve NumPy arrays.

    `limits` are the means that an infinite linear predictor reaches, from below and from above. A link
    that `breaks_at_zero` is not monotone across a linear predictor of 0. A power link has an `exponent`,
    which is 0 for the log.
    """

    name: str
    mean: Callable[[Array], Mean]
    apply: Callable[[Any], Any]
    invert: Callable[[Any], Any]
    limits: tuple[float | None, float | None] = (None, None)
    breaks_at_zero: bool = False
    least_predictor: float = -np.inf
    exponent: float | None = None

    @property
    def rises(self) -> bool:
        """Whether a higher linear predictor gives a higher mean."""
        return bool(self.apply(0.75) > self.apply(0.25))

    @property
    def unit_free(self) -> bool:
        return self.limits[0] is not None

    def __reduce__(self) -> tuple[Any, ...]:
        # By name, so that a worker process meets an equal link and reuses its compiled pass.
        return link_named, (self.name,)


def _power_link(name: str, exponent: float) -> Link:
    return Link(
        name,
        _FromPower(exponent),
        _Raise(exponent),
        _Raise(1 / exponent),
        breaks_at_zero=True,
        least_predictor=0.0,
        exponent=exponent,
    )


LINKS = {
    link.name: link
    for link in (
        Link("log", _from_log, np.log, np.exp, (0.0, None), exponent=0.0),
        Link("identity", plain_mean, np.positive, np.positive, exponent=1.0),
        Link("logit", _from_logit, special.logit, special.expit, (0.0, 1.0)),
        Link("probit", _from_probit, special.ndtri, special.ndtr, (0.0, 1.0)),
        Link(
            "cloglog",
            _from_cloglog,
            lambda mu: np.log(-np.log1p(-mu)),
            lambda eta: -np.expm1(-np.exp(eta)),
            (0.0, 1.0),
        ),
        Link(
            "inverse",
            lambda eta: plain_mean(1 / eta),
            np.reciprocal,
            np.reciprocal,
            breaks_at_zero=True,
            exponent=-1.0,
        ),
        Link(
            "sqrt",
            lambda eta: plain_mean(jnp.where(eta > 0, eta**2, jnp.nan)),
            np.sqrt,
            np.square,
            breaks_at_zero=True,
            least_predictor=0.0,
            exponent=0.5,
        ),
        _power_link("1/mu^2", -2.0),
        Link("cauchit", _from_cauchit, _cauchit, lambda eta: np.arctan2(1.0, -eta) / np.pi, (0.0, 1.0)),
    )
}


def _exponent_text(exponent: float) -> str:
    """One spelling for each number: 0.25, or 1/3."""
    short = f"{exponent:g}"
    if float(short) == exponent:
        return short
    fraction = Fraction(exponent).limit_denominator(_LARGEST_DENOMINATOR)
    return str(fraction) if float(fraction) == exponent else repr(exponent)


def _read_exponent(name: object) -> float:
    match = _POWER.fullmatch("".join(name.split())) if isinstance(name, str) else None
    if match is None:
        raise InputError(
            f"`link` must be one of {listing(map(repr, LINKS), 20)}, or a power such as 'power(1/3)', "
            f"not {name!r}."
        )
    divisor = float(match["divisor"] or 1)
    return float(match["number"]) / divisor if divisor else np.inf


def link_named(name: object) -> Link:
    """One of `LINKS`, or R's `power(lambda)`."""
    if isinstance(name, str) and name in LINKS:
        return LINKS[name]
    exponent = _read_exponent(name)
    if exponent < 0:
        raise InputError(
            f"`link` is {name!r}, and R takes any negative power as the log. Write 'log' for that, "
            "'inverse' for the power -1, or '1/mu^2' for -2."
        )
    if exponent == np.inf:
        raise InputError(f"`link` is {name!r}, but a power must be a finite number.")
    named = [link for link in LINKS.values() if link.exponent == exponent]
    return named[0] if named else _power_link(f"power({_exponent_text(exponent)})", exponent)
