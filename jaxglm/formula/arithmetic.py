"""Functions of numbers whose meaning in R is not NumPy's: `round` and `findInterval`."""

import math

import numpy as np

from jaxglm.formula.values import Misuse, Value, as_vector, elementwise, flag, numbers

_EXACT_DIGITS = 15
_LARGEST_POWER = 308


def _rounded(x: np.ndarray, digits: int) -> np.ndarray:
    """The nearer of the two candidates as floating-point numbers, and the even one if they are as near."""
    if digits == 0:
        return np.rint(x)
    scale = 10.0**digits if digits > 0 else 1 / 10.0**-digits
    size = np.abs(x)
    steps = np.floor(size * scale)
    down = steps / scale
    up = np.ceil(size * scale) / scale
    goes_down = (size - down < up - size) | (size - down == up - size) & (steps % 2 == 0)
    # More digits than a number holds leave it as it is.
    whole_digits = (np.frexp(size)[1] - 0.5) * math.log10(2)
    return np.where(digits + whole_digits > _EXACT_DIGITS, x, np.copysign(np.where(goes_down, down, up), x))


def round_(x: Value, digits: Value = 0) -> Value:
    if not isinstance(digits, int | float) or not abs(digits) <= _LARGEST_POWER:
        raise Misuse(f"`digits` must be one number from -{_LARGEST_POWER} to {_LARGEST_POWER}")
    return elementwise(lambda x: _rounded(x, math.floor(digits + 0.5)), x)


def find_interval(
    x: Value, vec: Value, rightmost_closed: Value = False, all_inside: Value = False, left_open: Value = False
) -> Value:
    """How many of the breaks `vec` each number has reached."""
    breaks = numbers(as_vector(vec))
    if not len(breaks) or np.isnan(breaks).any() or (breaks[1:] < breaks[:-1]).any():
        raise Misuse("`vec` must be numbers in rising order, none missing")
    closed = flag("rightmost.closed", rightmost_closed)
    inside = flag("all.inside", all_inside)
    is_left_open = flag("left.open", left_open)

    def count(x: np.ndarray) -> np.ndarray:
        found = np.searchsorted(breaks, x, "left" if is_left_open else "right")
        if closed and is_left_open:
            found = np.where(x == breaks[0], 1, found)
        elif closed:
            found = np.where(x == breaks[-1], len(breaks) - 1, found)
        if inside:
            found = np.where(found == 0, 1, np.minimum(found, len(breaks) - 1))
        return np.where(np.isnan(x), np.nan, found)

    return elementwise(count, x)
