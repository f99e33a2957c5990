"""Each row's derivatives of a joint density, by autodiff on the device, for sums that the host takes by
group.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.engine.matrix.chunks import CAPACITY, Columns, padded, spans
from jaxglm.engine.matrix.sweep import RowFunction, RowTerms, row_terms
from jaxglm.families.base import with_slope
from jaxglm.families.joint import JointDensity


class Arguments(NamedTuple):
    """All of a density's arguments but the mean's predictor."""

    predictors: Sequence[np.ndarray]
    scalars: np.ndarray


def _at(eta: Array, rows: Columns, scalars: Array) -> tuple[Array, ...]:
    return (eta, *rows.aux_columns, *scalars)


def _along_each(function: Any, at: tuple[Array, ...], first: int = 0) -> list[Any]:
    """The function's value and its derivative, in each argument from the `first`."""
    return [
        with_slope(lambda x, i=i: function((*at[:i], x, *at[i + 1 :])), at[i]) for i in range(first, len(at))
    ]


def _in_mean(density: JointDensity, rows: Columns, at: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    def kernel(eta: Array) -> Array:
        return density.kernel((eta, *at[1:]), rows.response, rows.weight)

    (value, score), (_, curvature) = with_slope(lambda eta: with_slope(kernel, eta), at[0])
    return value, score, curvature


@dataclass(frozen=True)
class _Curvature:
    density: JointDensity

    def __call__(self, eta: Array, rows: Columns, scalars: Array) -> RowTerms:
        value, score, curvature = _in_mean(self.density, rows, _at(eta, rows, scalars))
        return RowTerms((value,), (score, -curvature))


@dataclass(frozen=True)
class _Changes:
    density: JointDensity

    def __call__(self, eta: Array, rows: Columns, scalars: Array) -> RowTerms:
        function = jax.jit(functools.partial(_in_mean, self.density, rows))  # traced once for all arguments
        return RowTerms(
            vectors=tuple(
                own for _, slopes in _along_each(function, _at(eta, rows, scalars)) for own in slopes
            )
        )


@dataclass(frozen=True)
class _Scores:
    density: JointDensity

    def __call__(self, eta: Array, rows: Columns, scalars: Array) -> RowTerms:
        pairs = _along_each(
            lambda at: self.density.kernel(at, rows.response, rows.weight), _at(eta, rows, scalars)
        )
        return RowTerms(vectors=(pairs[0][0], *(slope for _, slope in pairs)))


@dataclass(frozen=True)
class _Rest:
    density: JointDensity

    def __call__(self, eta: Array, rows: Columns, scalars: Array) -> RowTerms:
        def rest(at: tuple[Array, ...]) -> Array:
            return self.density.rest(at, rows.response, rows.weight) + jnp.zeros_like(eta)

        at = _at(eta, rows, scalars)
        pairs = _along_each(rest, at, 1) if self.density.rest_varies else []
        return RowTerms((pairs[0][0] if pairs else rest(at),), tuple(slope for _, slope in pairs))


class RowSlopes:
    """A row counts as often as it `repeats`. Every method must be called in float64."""

    def __init__(
        self, density: JointDensity, response: np.ndarray, weight: np.ndarray, repeats: np.ndarray
    ) -> None:
        self.density = density
        self.size = len(response)
        self.spans = list(spans(self.size))
        self.chunks = [
            Columns((), (), padded(response[s]), padded(weight[s]), None, padded(repeats[s])).filled()
            for s in self.spans
        ]
        self._constant: float | None = None

    def _call(
        self, function: RowFunction, eta: np.ndarray, arguments: Arguments
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        kernel = row_terms.for_size(self.size <= CAPACITY // 8)
        queued = []
        for span, chunk in zip(self.spans, self.chunks, strict=True):
            columns = chunk._replace(aux_columns=tuple(padded(own[span]) for own in arguments.predictors))
            queued.append(
                kernel(
                    function, np.int32(span.stop - span.start), padded(eta[span]), columns, arguments.scalars
                )
            )
        by_vector = zip(*(terms.vectors for _, terms in queued), strict=True)
        vectors = [
            np.concatenate(
                [
                    np.asarray(piece)[: span.stop - span.start]
                    for piece, span in zip(pieces, self.spans, strict=True)
                ]
            )
            for pieces in by_vector
        ]
        return np.sum([np.asarray(sums) for sums, _ in queued], axis=0), vectors

    def curvature(self, eta: np.ndarray, arguments: Arguments) -> tuple[float, np.ndarray, np.ndarray]:
        """The kernel's sum, and each row's score and observed weight in the mean's predictor."""
        (value,), (score, weight) = self._call(_Curvature(self.density), eta, arguments)
        return float(value), score, weight

    def changes(self, eta: np.ndarray, arguments: Arguments) -> list[list[np.ndarray]]:
        """For each argument, the derivatives in it of the kernel and of its first two derivatives in the
        mean.
        """
        vectors = self._call(_Changes(self.density), eta, arguments)[1]
        return [vectors[i : i + 3] for i in range(0, len(vectors), 3)]

    def scores(self, eta: np.ndarray, arguments: Arguments) -> list[np.ndarray]:
        """Each row's kernel, and then its derivative in each argument."""
        return self._call(_Scores(self.density), eta, arguments)[1]

    def rest(self, eta: np.ndarray, arguments: Arguments) -> tuple[float, list[np.ndarray]]:
        """Its sum and, if it varies, its derivative in each argument after the mean."""
        if self._constant is not None:
            return self._constant, []
        (value,), slopes = self._call(_Rest(self.density), eta, arguments)
        if not self.density.rest_varies and np.isfinite(value):
            self._constant = float(value)
        return float(value), slopes
