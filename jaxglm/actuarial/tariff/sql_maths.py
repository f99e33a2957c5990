"""Functions that a database lacks, in plain arithmetic. SQLite may be built without any maths functions."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from jaxglm.actuarial.tariff.sql_dialect import Dialect

# PostgreSQL stops the whole query where exp, or a product with it, overflows or underflows.
_LARGEST_POWER = 300
# The series of exp(x / 32^2), twice to the power of 32, is right to 12 digits up to the largest power.
_SERIES = [1 / math.factorial(degree) for degree in range(13)]
_ROOT = 32
_DEGREE = 24


def _polynomial(dialect: Dialect, coefficients: Sequence[float], x: str) -> str:
    """Nested to the left, which takes the least of SQLite's small stack for parsing."""
    result = dialect.number(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = f"({result} * {x} + {dialect.number(coefficient)})"
    return result


def _approximation(dialect: Dialect, function: Callable[[Any], Any], x: str) -> str:
    """A smooth function of an `x` from 0 to 1, to about 13 digits."""
    coefficients = chebyshev.cheb2poly(chebyshev.chebinterpolate(lambda u: function((u + 1) / 2), _DEGREE))
    return dialect.let(lambda u: _polynomial(dialect, coefficients.tolist(), u), f"2 * {x} - 1")


def exp(dialect: Dialect, power: str) -> str:
    """The `power` must be one whose result a float can hold."""
    if dialect.name != "sqlite":
        return f"exp(CAST({power} AS DOUBLE PRECISION))"

    def raised(root: str) -> str:
        return "*".join([root] * _ROOT)

    def from_fraction(x: str) -> str:
        return dialect.let(lambda root: dialect.let(raised, raised(root)), _polynomial(dialect, _SERIES, x))

    return dialect.let(from_fraction, f"({power}) / {dialect.number(_ROOT**2)}")


def guarded_exp(dialect: Dialect, x: str) -> str:
    """Of any number that is named by `let`. It is 0 and infinity beyond 1e-130 and 1e130."""
    return (
        f"CASE WHEN {x} < -{_LARGEST_POWER} THEN 0 WHEN {x} > {_LARGEST_POWER} "
        f"THEN {dialect.number(math.inf)} ELSE {exp(dialect, x)} END"
    )


def one_less_exp(dialect: Dialect, x: str) -> str:
    """1 - exp(-x), for a number from 0 that is named by `let`. It keeps its digits near 0."""
    series = _polynomial(dialect, _SERIES[1:], f"(-{x})")
    far = dialect.let(lambda power: guarded_exp(dialect, power), f"-{x}")
    return f"CASE WHEN {x} < 0.1 THEN {x} * {series} ELSE 1 - {far} END"


def _log_along(way: np.ndarray) -> np.ndarray:
    return np.log((13 + 27 * way) / (13 - 9 * way))


def log(dialect: Dialect, value: str) -> str:
    """NULL below 0."""

    def from_digits(digits: str) -> str:
        leading = f"CAST(substr({digits}, 1, instr({digits}, 'e') - 1) AS REAL)"
        tens = f"CAST(substr({digits}, instr({digits}, 'e') + 1) AS INTEGER)"
        # In this measure of the way from 1 to 10, the log is near enough to a polynomial.
        way = f"({leading} - 1) / ({leading} + 3) * 13 / 9"
        return f"{tens} * {dialect.number(math.log(10))} + {_approximation(dialect, _log_along, way)}"

    def of(x: str) -> str:
        own = dialect.let(from_digits, f"printf('%!.17e', {x})") if dialect.name == "sqlite" else f"ln({x})"
        infinity = dialect.number(math.inf)
        return f"CASE WHEN {x} = 0 THEN -{infinity} WHEN {x} > 0 AND {x} < {infinity} THEN {own} END"

    return dialect.let(of, value)


def normal_cdf(dialect: Dialect, x: str) -> str:
    """Of a number that is named by `let`.

    The tail is exp(-x^2 / 2) times a smooth function of 4 / (4 + |x|).
    """

    def smooth(t: np.ndarray) -> np.ndarray:
        return special.erfcx((4 / t - 4) / math.sqrt(2)) / (2 * t)

    t = f"(4 / (4 + abs({x})))"
    bell = dialect.let(lambda power: guarded_exp(dialect, power), f"-{x} * {x} / 2")
    tail = f"{bell} * {t} * {_approximation(dialect, smooth, t)}"
    return dialect.let(lambda tail: f"CASE WHEN {x} < 0 THEN {tail} ELSE 1 - {tail} END", tail)


def cauchy_cdf(dialect: Dialect, x: str) -> str:
    """Of a number that is named by `let`."""

    def from_ratio(ratio: str) -> str:
        angle = _approximation(dialect, lambda ratio: np.arctan(ratio) / (np.pi * ratio), ratio)
        return dialect.let(
            lambda angle: (
                f"CASE WHEN {x} < -1 THEN {angle} WHEN {x} < 0 THEN 0.5 - {angle} "
                f"WHEN {x} <= 1 THEN 0.5 + {angle} ELSE 1 - {angle} END"
            ),
            f"{ratio} * {angle}",
        )

    return dialect.let(from_ratio, f"CASE WHEN abs({x}) > 1 THEN 1 / abs({x}) ELSE abs({x}) END")
