"""A joint model on one frame: each part's predictor, the effects' variance, and the means that follow."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.hermite_e import hermegauss
from scipy import sparse

from jaxglm.design.coding import Coding
from jaxglm.design.frames import Frame
from jaxglm.design.levels import codes_of
from jaxglm.design.unit_exposure import exposed_nodes, unit_key
from jaxglm.engine.algebra.information import Covariance
from jaxglm.engine.matrix.rowwise import apply_rows
from jaxglm.families.base import with_slope
from jaxglm.families.joint import JointDensity, Law
from jaxglm.families.links import Link
from jaxglm.models.joint.groups import slope_values
from jaxglm.models.joint.record import Joint
from jaxglm.models.joint.solving import further_offset
from jaxglm.models.model import Model

FAR = 200.0
"""Stands for an infinite linear predictor where a limit must be taken."""
_NODES = 61
_NODES_NEAR_A_POLE = 3
"""Under a link such as the inverse the integral does not exist, and these give its expansion in the variance.
"""


def normal_nodes(link: Link) -> tuple[Array, Array]:
    """Points and weights that average a function of the link's mean over a standard normal."""
    points, weights = hermegauss(_NODES_NEAR_A_POLE if link.breaks_at_zero else _NODES)
    return jnp.asarray(points), jnp.asarray(weights / weights.sum())


class Spread(NamedTuple):
    """The mean and the variance of each row's random effects, summed."""

    mean: np.ndarray | float
    variance: np.ndarray


@dataclass(frozen=True)
class _Mean:
    """The `overall` mean or the count part's, over normal effects if there are any, and with its slopes."""

    density: JointDensity
    overall: bool
    has_effects: bool
    with_slopes: bool

    def _value(self, at: tuple[Array, ...]) -> Array:
        variance, eta, *others = at
        link = self.density.family.link

        def given(eta: Array) -> Array:
            return (
                self.density.mean((eta, *others), jnp.ones_like(eta))
                if self.overall
                else link.mean(eta).value
            )

        if not self.has_effects or link.name == "identity":
            return given(eta)
        if link.name == "log" and not (self.overall and self.density.zeros == "hurdle"):
            return given(eta + variance / 2)
        points, weights = normal_nodes(link)
        spread = jnp.sqrt(variance + 1e-300)
        return weights @ jax.vmap(lambda point: given(eta + spread * point))(points)

    def __call__(self, *columns: Any) -> list[Array]:
        at = (*columns[:-1], *columns[-1])
        slopes = [
            with_slope(lambda x, i=i: self._value((*at[:i], x, *at[i + 1 :])), at[i])[1]
            for i in range(len(at) * self.with_slopes)
        ]
        return [self._value(at), *slopes]


@dataclass
class JointRows:
    """`at_unit` takes each row at an exposure of 1. `spread` stands in for the effects' prior."""

    model: Model
    frame: Frame
    at_unit: bool = False
    spread: Spread | None = None

    @property
    def joint(self) -> Joint:
        assert self.model.joint is not None
        return self.model.joint

    def frame_of(self, part: str) -> Frame:
        frame = self.frame
        if not self.at_unit:
            return frame
        if part != "mean":
            changed = {node.key: frame.values[unit_key(node)] for node in exposed_nodes(self.model.recipe)}
            return Frame(**{**vars(frame), "values": frame.values | changed})
        offset = frame.offset if frame.exposure is None else frame.offset - np.log(frame.exposure)
        return Frame(**{**vars(frame), "offset": offset})

    def coding_of(self, part: str) -> Coding:
        return self.model.coding if part == "mean" else self.model.coding.further[part]

    def _codes(self, part: str) -> dict[str, np.ndarray]:
        """A level that the fit did not see counts as the first. Whoever allows those must mask their rows."""
        variables = self.coding_of(part).variables
        codes = codes_of(variables, self.frame_of(part))
        return {
            key: own if variables[key].levels is None else np.maximum(own, 0) for key, own in codes.items()
        }

    def design(self, part: str) -> sparse.csr_array:
        """With a column for each of the model's coefficients."""
        rows = self.coding_of(part).rows(self._codes(part), self.frame.size)
        first = self.model.coding.spans[part].start
        return sparse.csr_array(
            (rows.data, rows.indices + first, rows.indptr), (self.frame.size, self.model.coding.size)
        )

    def _predictor(self, part: str, in_the_limit: bool) -> np.ndarray:
        """Unless it is `in_the_limit`, an infinite coefficient stays where the search left it."""
        estimates = self.model.estimates
        coding = self.coding_of(part)
        frame = self.frame_of(part)
        eta = coding.multiply(estimates.finite[self.model.coding.spans[part]], self._codes(part), frame.size)
        if estimates.directions and in_the_limit:
            sign = estimates.limits(self.design(part))
            eta[sign != 0] = np.inf * sign[sign != 0]
        offset = frame.offset if part == "mean" else further_offset(coding.formula, frame)
        return eta if offset is None else np.where(offset == -np.inf, offset, eta + offset)

    @functools.cached_property
    def predictors(self) -> dict[str, np.ndarray]:
        """With their offsets, and without the random effects."""
        return {part: self._predictor(part, in_the_limit=True) for part in self.model.coding.spans}

    @functools.cached_property
    def slopes(self) -> list[np.ndarray]:
        """For each random term, what its effects multiply."""
        codings = self.model.coding.slopes
        return [
            slope_values([codings[place] for place in term.effects], self.frame) for term in self.joint.terms
        ]

    @functools.cached_property
    def effects(self) -> Spread:
        if self.spread is not None:
            return self.spread
        variance = np.zeros(self.frame.size)
        for term, values in zip(self.joint.terms, self.slopes, strict=True):
            variance += np.einsum("ai,ab,bi->i", values, term.covariance, values)
        return Spread(0.0, variance)

    def arguments(self) -> list[np.ndarray]:
        """The density's predictors, with `FAR` for infinity."""
        predictors = self.predictors
        if self.model.density.zeros == "hurdle" and self.model.estimates.directions:
            # A truncated mean can fall to 0 as alpha grows without end, and the limit rests on their product.
            predictors = {part: self._predictor(part, in_the_limit=part == "zero") for part in predictors}
        return [np.nan_to_num(eta, nan=np.nan, posinf=FAR, neginf=-FAR) for eta in predictors.values()]

    def law(self, effects: np.ndarray | float = 0.0) -> Law:
        """Each row's distribution, given the sum of its random `effects`."""
        eta, *others = self.arguments()
        return self.model.density.law([eta + effects, *others, *self.joint.scalars], np)

    def _means(self, overall: bool, with_slopes: bool) -> list[np.ndarray]:
        function = _Mean(self.model.density, overall, bool(self.joint.terms), with_slopes)
        eta, *others = self.arguments()
        value, *slopes = apply_rows(
            function, self.effects.variance, eta + self.effects.mean, *others, shared=self.joint.scalars
        )
        at_limit = np.isinf(self.predictors["mean"]) & (not overall or self.model.density.zeros != "hurdle")
        value = np.where(at_limit, self.model.family.link.invert(self.predictors["mean"]), value)
        if overall and self.model.density.zeros:
            value = np.where(self._cannot_claim(), 0.0, value)
        return [value, *slopes]

    def _cannot_claim(self) -> np.ndarray:
        """The rows that are certain of a zero, or have no exposure."""
        is_certain = self.predictors["zero"] == np.inf
        if self.at_unit or self.frame.exposure is None:
            return is_certain
        return is_certain | (self.frame.exposure == 0)

    def mean(self, overall: bool = True) -> np.ndarray:
        """With the effects integrated out.

        Unless it is `overall`, it is the count part's, before any truncation.
        """
        return self._means(overall, False)[0]

    def mean_errors(self, overall: bool = True) -> np.ndarray:
        """By the delta method, in every parameter."""
        _, by_variance, *slopes = self._means(overall, True)
        parts = list(self.predictors)
        by_part = sum(
            sparse.diags_array(slope) @ self.design(part) for part, slope in zip(parts, slopes, strict=False)
        )
        by_entry = [
            by_variance * (values[:, None] * values).reshape(len(values) ** 2, -1) for values in self.slopes
        ]
        others = np.vstack([np.zeros((0, self.frame.size)), *slopes[len(parts) :], *by_entry])
        own = self.model.estimates.known_covariance()
        width = own.factor.shape[1]
        factor = np.vstack(
            [
                own.factor,
                self.joint.scalar_factor,
                *(term.factor.reshape(-1, width) for term in self.joint.terms),
            ]
        )
        whole = Covariance(np.pad(own.diagonal, (0, len(others))), factor)
        return np.sqrt(whole.of_rows(sparse.hstack([by_part, sparse.csr_array(others.T)], format="csr")))
