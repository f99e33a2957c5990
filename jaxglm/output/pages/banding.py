"""Bands of a number or a date for a reader: where to cut it, and what to call each band."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

_BANDS = 16
_TAIL = 0.002
"""The share at either end that does not stretch the bands."""
_SKEWED = 0.1
"""A number is skewed if its median is in this first share of its range."""
_LEAST_SPAN_OF_POWERS = 50
_MONTHS = (1, 3, 6, 12, 60, 120)


class Cut(NamedTuple):
    """`goes_below` says whether a value on the edge is in the lower band."""

    edge: float
    goes_below: bool


def _round_numbers(low: float, high: float) -> list[float]:
    """1, 2 and 5 times the powers of ten, from `low` to `high`."""
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    numbers = [float(f"{digit}e{power}") for power in powers for digit in (1, 2, 5)]
    return [number for number in numbers if low <= number <= high]


def round_cuts(values: np.ndarray) -> list[Cut]:
    """At round numbers: evenly spaced, or rising by powers for an amount such as a density."""
    low, median, high = np.quantile(values, [_TAIL, 0.5, 1 - _TAIL], method="nearest")
    if low == high:
        return [Cut(low, False), Cut(low, True)]
    if low >= 0 and median - low < _SKEWED * (high - low):
        start = np.quantile(values[values > 0], 10 * _TAIL)
        if high > _LEAST_SPAN_OF_POWERS * start:
            return [Cut(edge, True) for edge in _round_numbers(start, high)[-_BANDS:]]
    step = _round_numbers((high - low) / _BANDS, high - low)[0]
    multiples = range(math.ceil(low / step), math.ceil(high / step))
    return [Cut(float(f"{multiple * step:.12g}"), True) for multiple in multiples]


def calendar_cuts(days: np.ndarray) -> list[Cut]:
    """At the starts of months, quarters or years, for dates that count in days from 1970."""
    first, last = (
        np.array([days.min(), days.max()]).astype("datetime64[D]").astype("datetime64[M]").astype(int)
    )
    step = next((months for months in _MONTHS if last - first < _BANDS * months), _MONTHS[-1])
    starts = np.arange(first - first % step, last + 1, step).astype("datetime64[M]").astype("datetime64[D]")
    return [Cut(day, False) for day in starts.astype(float).tolist()]


def thinned(cuts: Collection[Cut], values: np.ndarray, most: int) -> list[Cut]:
    """In order, less those outside the values, and no more than `most`."""
    low = values.min()
    high = values.max()
    inside = [cut for cut in sorted(set(cuts)) if Cut(low, False) < cut < Cut(high, True)]
    return inside[:: math.ceil(len(inside) / most) or 1]


def band_of(values: np.ndarray, cuts: Sequence[Cut]) -> np.ndarray:
    """The number of `cuts` below each value, or -1 for a missing one."""
    places = np.searchsorted([cut.edge for cut in cuts if cut.goes_below], values, "left")
    places += np.searchsorted([cut.edge for cut in cuts if not cut.goes_below], values, "right")
    return np.where(np.isnan(values), -1, places)


def _whole_band(first: float, last: float, text: Callable[[float], str]) -> str:
    return text(first) if first >= last else f"{text(first)} to {text(last)}"


def _band(low: Cut | None, high: Cut | None, text: Callable[[float], str]) -> str:
    start = "" if low is None else f"{'over ' * low.goes_below}{text(low.edge)}"
    if high is None:
        return "all" if low is None else start if low.goes_below else f"{start} or more"
    if low is None:
        return f"{'up to' if high.goes_below else 'under'} {text(high.edge)}"
    if low.edge == high.edge:
        return start
    return f"{start} to {'under ' * (not high.goes_below)}{text(high.edge)}"


def band_names(values: np.ndarray, cuts: Sequence[Cut], text: Callable[[float], str]) -> list[str]:
    """Bands of whole numbers are named by their first and last, which leaves no doubt about the edges."""
    if (values != np.rint(values)).any():
        return [_band(*pair, text) for pair in zip([None, *cuts], [*cuts, None], strict=True)]
    lasts = [math.floor(cut.edge) if cut.goes_below else math.ceil(cut.edge) - 1 for cut in cuts]
    firsts = [values.min(), *(last + 1 for last in lasts)]
    return [_whole_band(*pair, text) for pair in zip(firsts, [*lasts, values.max()], strict=True)]
