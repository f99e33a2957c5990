"""The exact bands of a factor that is made from a number or a date, found by evaluating it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglm.data.columns import Column, Factor

_MOST_BANDS = 100_000
_SPREAD_PROBES = 1_024
_MOST_WHOLE_PROBES = 100_000
_SIGN_BIT = np.int64(-(2**63))
_SECONDS_A_DAY = 86_400


class Band(NamedTuple):
    """`closed` names the edges that belong to it. `inside` is one of its values, as a step of its scale."""

    low: Any
    high: Any
    closed: str
    inside: int


class Scale:
    """Floating-point numbers as integers in the same order, so that halving ends at two neighbours."""

    def steps(self, values: Sequence[Any] | np.ndarray) -> np.ndarray:
        bits = (np.asarray(values, float) + 0.0).view(np.int64)
        return np.where(bits < 0, -(bits & ~_SIGN_BIT), bits)

    def column(self, steps: np.ndarray, with_missing: bool = False) -> Column:
        values = np.copysign(np.abs(steps).view(float), steps)
        return np.append(values, np.nan) if with_missing else values

    def value(self, step: int) -> Any:
        return float(np.copysign(np.abs(np.int64(step)).view(float), step))

    def digits(self, step: int) -> int:
        return len(repr(self.value(step)))

    def everywhere(self, landmarks: Sequence[Any]) -> np.ndarray:
        """Probes whose first and last stand for infinity."""
        far = max([1e15, *(1e3 * abs(landmark) for landmark in landmarks)])
        sizes = np.geomspace(1e-9, min(far, 1e300), _SPREAD_PROBES)
        return self.steps(np.concatenate([-sizes, [0.0], sizes]))

    def covers(self, low: float, high: float) -> bool:
        """Whether `over` probes every whole number."""
        return high - low <= _MOST_WHOLE_PROBES

    def over(self, low: float, high: float) -> np.ndarray:
        spread = np.linspace(low, high, _SPREAD_PROBES)
        whole = np.arange(np.ceil(low), high) if self.covers(low, high) else np.zeros(0)
        return self.steps(np.concatenate([spread, whole]))


class DateScale(Scale):
    """Whole seconds."""

    def steps(self, values: Sequence[Any] | np.ndarray) -> np.ndarray:
        return np.array([pd.Timestamp(value).asm8 for value in values], "datetime64[s]").view(np.int64)

    def column(self, steps: np.ndarray, with_missing: bool = False) -> Column:
        codes = np.arange(len(steps))
        return Factor(np.append(codes, -1) if with_missing else codes, list(map(self.value, steps)), "date")

    def value(self, step: int) -> Any:
        return pd.Timestamp(np.datetime64(int(step), "s"))

    def digits(self, step: int) -> int:
        return int(step % _SECONDS_A_DAY != 0) + int(step % 60 != 0)

    def everywhere(self, landmarks: Sequence[Any]) -> np.ndarray:
        years = [1, *range(1900, 2101)]
        return self.steps(
            [*(np.datetime64(f"{year:04}-01-01") for year in years), np.datetime64("9999-12-31T23:59:59")]
        )


def _closed(has_low: bool, has_high: bool) -> str:
    return {(True, True): "both", (True, False): "left", (False, True): "right"}.get(
        (has_low, has_high), "neither"
    )


def find_bands(
    level_at: Callable[[Column], np.ndarray],
    scale: Scale,
    probes: np.ndarray,
    landmarks: np.ndarray,
    open_ended: bool,
) -> list[Band] | None:
    """The runs of one level, where `level_at` gives -1 for none. None if there are too many to list.

    An edge is at one of the `landmarks` if it can be. With `open_ended`, the outer probes stand for infinity.
    """
    steps = np.unique(np.concatenate([probes, landmarks - 1, landmarks, landmarks + 1]))
    steps = steps[(steps >= probes.min()) & (steps <= probes.max())]
    levels = level_at(scale.column(steps))
    while True:
        changes = np.flatnonzero(levels[:-1] != levels[1:])
        if len(changes) > _MOST_BANDS:
            return None
        wide = changes[steps[changes] + 1 < steps[changes + 1]]
        if not len(wide):
            break
        below, above = steps[wide], steps[wide + 1]
        middle = (below >> 1) + (above >> 1) + (below & above & 1)
        steps = np.insert(steps, wide + 1, middle)
        levels = np.insert(levels, wide + 1, level_at(scale.column(middle)))
    marked = set(landmarks.tolist())

    def plainness(step: int) -> tuple[bool, int]:
        return step not in marked, scale.digits(step)

    edges = [steps[0], *(min(steps[i], steps[i + 1], key=plainness) for i in changes), steps[-1]]
    bands = []
    for number, (first, last) in enumerate(zip([0, *(changes + 1)], [*changes, len(steps) - 1], strict=True)):
        if levels[first] < 0:
            continue
        low = scale.value(edges[number])
        has_low = edges[number] == steps[first]
        high = scale.value(edges[number + 1])
        has_high = edges[number + 1] == steps[last]
        if open_ended and last == len(steps) - 1:
            high = np.inf
            has_high = first == 0 or not has_low
        if open_ended and first == 0:
            low = -np.inf
            has_low = not has_high
        bands.append(Band(low, high, _closed(has_low, has_high), int(steps[first])))
    return bands
