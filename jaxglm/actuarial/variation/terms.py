"""The sums behind Hössjer et al.'s decomposition, and the figures as functions of those sums."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxglm.inference.sums import Row

FIGURES = ("mean", "explained", "unexplained", "noise", "r2", "cid", "xi", "phi", "ceiv", "cuiv", "cnv", "cv")
SHORT_SHARE = 0.05
"""An exposure under this share of the mean one is very short."""


class Units(NamedTuple):
    """Policies, or their periods. `size` is the exposure, or the number of claims behind an average.

    `squares` is the sum of squared claim amounts, and `given` the user's weight.
    """

    rate: Array
    observed: Array
    size: Array
    given: Array
    squares: Array


class Sums(NamedTuple):
    """Weighted totals. `evidence` / `scale` estimates the noise's size against `plain_noise`."""

    weight: Any
    rate: Any
    rate_squared: Any
    rate_powered: Any
    plain_noise: Any
    scale: Any
    squares: Any
    evidence: Any
    sized_evidence: Any


NOISY = [Sums._fields.index("squares"), Sums._fields.index("evidence")]


@dataclass(frozen=True)
class Variation:
    """Shared numbers: the power, then `xi`, the noise's size and the longest short exposure."""

    kind: Literal["counts", "overdispersed", "cost", "average"]
    weights: Literal["exposure", "inverse_variance", "given"]
    noise: str
    weights_scale_totals: bool = True

    def plain_noise(self, units: Units) -> Array:
        return (units.rate**2 if self.kind == "average" else units.rate) / units.size

    def weight(self, units: Units) -> Array:
        if self.weights == "inverse_variance":
            return 1 / self.plain_noise(units)
        return units.given if self.weights == "given" else units.size

    def unit_terms(self, units: Units, power: Any) -> Sums:
        w, rate, size, plain = self.weight(units), units.rate, units.size, self.plain_noise(units)
        # To first order, the fitted rate does not move a squared residual's expectation.
        squared = lax.stop_gradient(units.observed - rate) ** 2
        if self.kind == "overdispersed":
            evidence, scale = squared / plain, jnp.ones_like(rate)
        elif self.kind == "average":
            evidence, scale = (units.squares - size * units.observed**2) / rate**2, size - 1
        else:
            evidence, scale = (
                w * (units.squares / size if self.kind == "cost" else units.observed) / size,
                w * plain,
            )
        powered = w * jnp.exp(power * jnp.log(rate))
        return Sums(
            w, w * rate, w * rate**2, powered, w * plain, scale, w * squared, evidence, size * evidence
        )

    def unit_noises(self, units: Units, power: Any, xi: Any, level: Any) -> tuple[Array, Array]:
        """The two terms that hold the response, less their expectations."""
        terms = self.unit_terms(units, power)
        variance = level * terms.plain_noise + xi * terms.rate_powered
        return terms.squares - variance, terms.evidence - level * terms.scale

    def centres(self, sums: Sums, xi: Any) -> tuple[Any, Any]:
        """`xi` and the noise's size, for `unit_noises`."""
        return xi * float(
            self.kind != "overdispersed"
        ), 1.0 if self.kind == "counts" else sums.evidence / sums.scale

    def figures(self, sums: Sums, adjustments: Any) -> Array:
        """In the order of `FIGURES`. `adjustments` are the biases of the explained and the residual sum."""
        mean, level = sums.rate / sums.weight, sums.evidence / sums.scale
        explained = (sums.rate_squared - adjustments[0]) / sums.weight - mean**2
        explained = jnp.where(jnp.abs(explained) < 1e-13 * mean**2, 0.0, explained)
        residual, noise = sums.squares + adjustments[1], level * sums.plain_noise
        phi = residual / noise
        if self.kind == "overdispersed":
            phi = sums.evidence / (sums.scale - adjustments[2])
            residual, noise = phi * sums.plain_noise, sums.plain_noise
        elif self.noise == "fitted":
            noise = sums.plain_noise
            phi = phi if self.weights == "exposure" else residual / noise  # equations 21 and 31
        xi, unexplained, noise = (
            (residual - noise) / sums.rate_powered,
            (residual - noise) / sums.weight,
            noise / sums.weight,
        )
        total = explained + unexplained + noise
        shares = (explained / total, explained / (explained + unexplained))
        spreads = [_root(variance) / mean for variance in (explained, unexplained, noise, total)]
        return jnp.stack([mean, explained, unexplained, noise, *shares, xi, phi, *spreads])

    # What `FittedSums` asks for

    @property
    def moving(self) -> tuple[int, ...]:
        fixed = {"counts": (0, 6, 7, 8), "cost": (0, 6, 7, 8)}.get(self.kind, (0, 5, 6, 8))
        return tuple(k for k in range(8) if self.weights == "inverse_variance" or k not in fixed)

    def units(self, row: Row) -> Units:
        exposure, given, squares = (*row.extras, row.weight, row.weight)[:3]
        size = row.weight * exposure if self.weights_scale_totals else exposure
        return Units(row.mean / exposure, row.response / exposure, size, given, squares)

    def terms(self, row: Row, power: Any) -> tuple[Array, ...]:
        units = self.units(row)
        return (*self.unit_terms(units, power), units.size)

    def noises(self, row: Row, shared: Any) -> tuple[dict[int, Array], tuple[Array, ...]]:
        units = self.units(row)
        noises = self.unit_noises(units, *shared[:3])
        return dict(zip(NOISY, noises, strict=True)), self.checks(units, *shared)

    def checks(self, units: Units, power: Any, xi: Any, level: Any, longest_short: Any) -> tuple[Array, ...]:
        """The very short exposures' part in the sums, and then the gamma moments of equation A.7."""
        terms, short = self.unit_terms(units, power), units.size < longest_short
        excess = (terms.squares - terms.evidence) ** 2 * float(self.kind in ("counts", "cost"))
        parts = (jnp.ones_like(excess), terms.squares, excess)
        claims, spread = (
            units.size * units.rate,
            units.size * jnp.maximum(xi, 0) * terms.rate_powered / terms.rate,
        )
        second = claims * (1 + spread)
        third = second * (1 + 2 * spread)
        fourth = second * (1 + 6 * spread * (1 + spread)) + 2 * second**2
        unit = (terms.weight / units.size**2) ** 2
        return (
            *(jnp.where(short, part, 0.0) for part in parts),
            excess,
            unit * second,
            unit * third,
            unit * fourth,
        )

    def fitted_spread(self, row: Row, slope: Array, score: Array) -> Array:
        units = self.units(row)
        return self.weight(units) * (slope / row.extras[0]) ** 2

    def own_pull(self, row: Row, slope: Array, score: Array) -> Array:
        units = self.units(row)
        return self.weight(units) * slope / row.extras[0] * score * (units.observed - units.rate)


def _root(variance: Array) -> Array:
    """The caller blanks the root of a negative variance. A NaN here would spoil every derivative."""
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0)


def _figures(variation: Variation, sums: Array, adjustments: Array) -> tuple[Array, Array]:
    def of(sums: Array) -> Array:
        return variation.figures(Sums(*sums[: len(Sums._fields)]), adjustments)

    return of(sums), jax.jacfwd(of)(sums)


figures_and_slopes = jax.jit(_figures, static_argnums=0)


class Measured(NamedTuple):
    """`checks` are the totals of `Variation.checks`."""

    figures: Any
    errors: Any
    sums: Sums
    checks: Any
    autocorrelation: Any = None
