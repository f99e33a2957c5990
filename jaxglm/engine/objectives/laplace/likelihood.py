"""The likelihood with normal effects integrated out, and its exact gradient.

Laplace's method gives the joint log-density at the mode, less half the log-determinant of its observed
curvature H. That determinant moves with each row's weight, and so with the mode, which one further solve with
H accounts for.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxglm.engine.matrix.on_host import HostDesign
from jaxglm.engine.objectives.laplace.modes import Mode, find_mode
from jaxglm.engine.objectives.laplace.quadrature import integrate
from jaxglm.engine.objectives.laplace.row_slopes import Arguments, RowSlopes
from jaxglm.engine.objectives.laplace.scales import Scales

_FLOOR = 1.5
"""Keeps a scale's first steps from passing through 0."""


class LaplacePoint(NamedTuple):
    """`shrinking` is the log-determinant's part in the scales' slopes, with its sign turned."""

    x: np.ndarray
    value: float
    gradient: np.ndarray
    mode: Mode
    shrinking: np.ndarray


@dataclass(frozen=True)
class LaplaceLikelihood:
    """x holds each design's coefficients, the density's scalars and the scales' parameters.

    With a number of `nodes`, a lone intercept is integrated by quadrature instead. Where the effects can fit
    every row exactly the likelihood has no maximum, and `least_dispersion` ends the search for one.
    """

    designs: list[HostDesign]
    rows: RowSlopes
    scales: Scales
    nodes: int = 0
    least_dispersion: float = 0.0

    def split(self, x: np.ndarray) -> list[np.ndarray]:
        sizes = [*(design.layout.size for design in self.designs), len(self.rows.density.scalars)]
        return np.split(x, np.cumsum(sizes))

    def dispersion(self, x: np.ndarray) -> float:
        """It is 1 unless all the rows share an estimated one."""
        density = self.rows.density
        if density.varies or not density.family.has_dispersion:
            return 1.0
        scalars = self.split(x)[-2]
        return float(density.law([0.0] * len(density.predictors) + list(scalars), np).dispersion)

    def _arguments(self, x: np.ndarray) -> tuple[np.ndarray, Arguments]:
        *coefficients, scalars, _ = self.split(x)
        fixed, *others = (
            design.offset + design.times(own) for design, own in zip(self.designs, coefficients, strict=True)
        )
        return fixed, Arguments(others, scalars)

    def _summed(self, scores: list[np.ndarray]) -> np.ndarray:
        """The gradient in all but the scales, from each row's derivatives in the density's arguments."""
        by_design = [design.transposed(own) for design, own in zip(self.designs, scores, strict=False)]
        return np.concatenate([*by_design, [own.sum() for own in scores[len(self.designs) :]]])

    def _in_scales(self, theta: np.ndarray, by_group: list[np.ndarray], by_smooth: np.ndarray) -> np.ndarray:
        """From the slopes in each group's loadings, and in the deviation of each of the smooths'
        coefficients.
        """
        pieces = []
        for scale, own in zip(self.scales.groups, by_group, strict=True):
            own = own.sum(axis=1, keepdims=True) if scale.values.shape[1] == 1 else own
            pieces.append((scale.values @ own.T)[scale.pattern])
        return np.concatenate([*pieces, self.scales.deviation_slopes(theta) @ by_smooth])

    def _by_level(self, theta: np.ndarray, score: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The slope of score'Au in the scales."""
        structure = self.scales.structure
        sums = structure.transposed([scale.values for scale in self.scales.groups], score)
        pieces = [
            (sums[span].reshape(-1, group.width).T @ u[span].reshape(-1, group.width))[scale.pattern]
            for scale, group, span in zip(self.scales.groups, structure.groups, structure.spans, strict=True)
        ]
        by_smooth = self.scales.smooth_columns @ score * u[structure.size :]
        return np.concatenate([*pieces, self.scales.deviation_slopes(theta) @ by_smooth])

    def evaluate(self, x: np.ndarray, near: LaplacePoint | None) -> LaplacePoint | None:
        """None where the likelihood is not finite."""
        if self.dispersion(x) < self.least_dispersion:
            return None
        theta = self.split(x)[-1]
        fixed, arguments = self._arguments(x)
        loadings = self.scales.loadings(theta)
        if (mode := find_mode(self.rows, loadings, fixed, arguments, near and near.mode)) is None:
            return None
        by_group, by_smooth, leverage = mode.precision.row_solves()
        of_smooths = np.einsum("ij,ij,j->i", self.scales.smooth_columns, by_smooth, mode.weight)
        shrinking = self._in_scales(theta, [own * mode.weight for own in by_group], of_smooths)
        if self.nodes:
            integral = integrate(self.rows, mode, arguments, self.nodes)
            value = integral.value
            scores = integral.scores
            by_scale = np.array([integral.by_scale])
        else:
            changes = self.rows.changes(mode.eta, arguments)
            pull = loadings.transposed(leverage * changes[0][2] / 2)
            adjoint = mode.precision.solve(pull) + mode.remainder
            moved = loadings.times(adjoint)
            value = mode.value - mode.precision.log_determinant / 2 + float(pull @ mode.remainder)
            scores = [first + moved * second + leverage * third / 2 for first, second, third in changes]
            by_scale = (
                self._by_level(theta, scores[0], mode.u)
                + self._by_level(theta, mode.score, adjoint)
                - shrinking
            )
        rest, slopes = self.rows.rest(mode.eta, arguments)
        for own, slope in zip(scores[1:], slopes, strict=False):
            own += slope
        gradient = np.concatenate([self._summed(scores), by_scale])
        is_finite = np.isfinite(value + rest) and np.isfinite(gradient).all()
        return LaplacePoint(x, value + rest, gradient, mode, shrinking) if is_finite else None

    def _scale_columns(self, point: LaplacePoint) -> list[np.ndarray]:
        """For each scale, the derivative of the effects' covariance times the score, as a change in the
        predictor.
        """
        scales = self.scales
        structure = scales.structure
        theta = self.split(point.x)[-1]
        values = [scale.values for scale in scales.groups]
        sums = structure.transposed(values, point.mode.score)
        columns = []
        for scale, triangle, span in zip(
            scales.groups, scales.triangles(theta), structure.spans, strict=True
        ):
            for unit in np.eye(scale.pattern.sum()):
                half = scale.triangle(unit) @ triangle.T
                effects = np.zeros(structure.size)
                effects[span] = (sums[span].reshape(-1, len(half)) @ (half + half.T)).ravel()
                columns.append(structure.times(values, effects))
        u = point.mode.u[structure.size :]
        return columns + list(2 * scales.deviation_slopes(theta) * u @ scales.smooth_columns)

    def rough_information(self, point: LaplacePoint, directions: np.ndarray) -> np.ndarray:
        """Along some `directions` in x, as in a linear mixed model with the mode's weights.

        It needs no factorisation.
        """
        mode = point.mode
        loadings = mode.precision.loadings
        arguments = self._arguments(point.x)[1]
        weight = np.maximum(mode.weight, 0)
        others = (
            self.rows.changes(mode.eta, arguments)[1:]
            if len(self.designs) + len(arguments.scalars) > 1
            else []
        )
        for own, slope in zip(others, self.rows.rest(mode.eta, arguments)[1], strict=False):
            own[0] += slope

        def absorbed(change: np.ndarray) -> np.ndarray:
            return loadings.times(mode.precision.solve(loadings.transposed(change)))

        theta = self.split(point.x)[-1]
        size = len(point.x) - len(theta)
        products = np.zeros(directions.shape)
        for product, direction in zip(products.T, directions.T, strict=True):
            if not direction[:size].any():
                continue
            *coefficients, scalars, _ = self.split(direction)
            eta, *moves = (design.times(own) for design, own in zip(self.designs, coefficients, strict=True))
            moves += list(scalars)
            across = sum(-own[1] * move for own, move in zip(others, moves, strict=True))
            along = sum(own[0] * move for own, move in zip(others, moves, strict=True))
            eta = eta - absorbed(weight * eta + across)
            product[:size] = self._summed(
                [weight * eta + across, *(own[0] * along - own[1] * eta for own in others)]
            )
        columns = self._scale_columns(point)
        corner = np.zeros((len(theta), len(theta)))
        for row, column in zip(corner, columns, strict=True):
            left = weight * (column - absorbed(weight * column))
            row[:] = [left @ other / 2 for other in columns]
        is_diagonal = self.scales.is_diagonal
        with np.errstate(all="ignore"):
            floors = np.nan_to_num(_FLOOR * np.abs(point.shrinking / theta), posinf=0) * is_diagonal
        # An entry below the diagonal takes the floor of its row, which the next entry on the diagonal ends.
        floors = floors[is_diagonal][np.cumsum(is_diagonal) - is_diagonal]
        corner[np.diag_indices_from(corner)] = np.maximum(corner.diagonal(), floors)
        products[size:] = corner @ directions[size:]
        return directions.T @ products
