"""BFGS for a likelihood with an exact gradient, whose information costs one gradient for each parameter."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from jaxglm.engine.solvers.objective import Status

_NEARLY_THERE = 1e-7
"""On the squared length of a step, in standard errors. The information is then measured."""
_THERE = 1e-9
_STALE = 1e-5
_FAR = 10
"""For each parameter. Further out, the rough information is a better guide than past steps."""
_MOST_ROUGH_STEPS = 8
_PATIENCE = 25
_LONGEST_STEP = 2.0
_MOST_HALVINGS = 25
_ROUNDING = 1e-12
_DIFFERENCE = 1e-3
"""In standard errors, or in the parameters' units if those are smaller."""
_LEAST_CURVATURE = 1e-10
_SADDLE = -1e-3


class Point(Protocol):
    @property
    def x(self) -> np.ndarray: ...

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> np.ndarray: ...


P = TypeVar("P", bound=Point)


class Climb(NamedTuple, Generic[P]):
    """`information` is the observed one, along the directions."""

    point: P
    information: np.ndarray
    status: Status
    iterations: int


def _positive(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    return np.maximum(np.abs(values), _LEAST_CURVATURE), vectors


@dataclass(frozen=True)
class QuasiNewton(Generic[P]):
    """Moves along the columns of `directions`, each of which is a step of one natural unit.

    `evaluate` gets x and a point that is near. A fall in value of `slack` is put down to its own error.
    """

    evaluate: Callable[[np.ndarray, P], P | None]
    rough_information: Callable[[P, np.ndarray], np.ndarray]
    directions: np.ndarray
    slack: float = 0.0

    def measured(self, point: P, guess: np.ndarray) -> np.ndarray:
        """By differences of the gradient, along the axes of a `guess`, so that all have one precision."""
        values, vectors = _positive(guess)
        lengths = _DIFFERENCE * np.minimum(values**-0.5, 1)
        axes = self.directions @ vectors
        changes = np.zeros(guess.shape)
        for change, axis, length in zip(changes, axes.T, lengths, strict=True):
            for signed in (length, -length):
                if (other := self.evaluate(point.x + signed * axis, point)) is not None:
                    change[:] = (point.gradient - other.gradient) @ axes / signed
                    break
        # Of the two estimates of each entry, the one from the flatter axis's own gradient has the smaller
        # error.
        symmetric = np.tril(changes) + np.tril(changes, -1).T
        return vectors @ symmetric @ vectors.T

    def _search(self, point: P, step: np.ndarray) -> tuple[P, np.ndarray] | None:
        step = step * _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
        for _ in range(_MOST_HALVINGS):
            trial = self.evaluate(point.x + self.directions @ step, point)
            if trial is not None and trial.value >= point.value - _ROUNDING * abs(point.value) - self.slack:
                return trial, step
            step = step / 2
        return None

    def _off_saddle(self, point: P, information: np.ndarray) -> P | None:
        values, vectors = np.linalg.eigh(information)
        if values[0] > _SADDLE:
            return None
        for sign in (1, -1):
            step = sign * vectors[:, 0] * min(0.3 / np.sqrt(-values[0]), 0.3)
            trial = self.evaluate(point.x + self.directions @ step, point)
            if trial is not None and trial.value > point.value + _STALE:
                return trial
        return None

    def climb(
        self, point: P, max_iterations: int, guess: np.ndarray | None = None, measures: bool = True
    ) -> Climb[P]:
        """Unless it `measures`, it stops a little short, and its information is only the last guess."""
        information = self.rough_information(point, self.directions) if guess is None else guess
        measured = None
        moved = 0.0
        status = Status.ITERATION_LIMIT
        since = 0
        iteration = 0
        while iteration < max_iterations:
            gradient = point.gradient @ self.directions
            values, vectors = _positive(information)
            step = vectors @ (gradient @ vectors / values)
            decrement = float(step @ gradient)
            if measured is not None and decrement < _THERE or not measures and decrement < _NEARLY_THERE**0.5:
                if measured is None or (higher := self._off_saddle(point, measured)) is None:
                    status = Status.CONVERGED
                    break
                point = higher
                measured = None
                iteration += 1
                continue
            is_due = measured is None and (decrement < _NEARLY_THERE or since >= _PATIENCE + len(step))
            found = None if is_due else self._search(point, step)
            if found is None:
                if measured is not None:
                    status = Status.CONVERGED if decrement < _STALE + self.slack else Status.NO_PROGRESS
                    break
                information = measured = self.measured(point, information)
                moved = 0.0
                since = 0
                continue
            iteration += 1
            since += 1
            point, step = found
            moved += decrement
            measured = measured if moved < _STALE else None
            change = gradient - point.gradient @ self.directions
            information = (vectors * values) @ vectors.T
            if decrement > _FAR * len(step) and iteration <= _MOST_ROUGH_STEPS:
                information = self.rough_information(point, self.directions)
            elif change @ step > 0:
                along = information @ step
                information += np.outer(change, change) / (change @ step) - np.outer(along, along) / (
                    along @ step
                )
        if measured is None and measures:
            measured = self.measured(point, information)
        return Climb(point, information if measured is None else measured, status, iteration)
