"""The one error and the one warning that jaxglm raises, and helpers to word them."""

import difflib
import inspect
import os
import warnings
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """A mistake in the formula, the data or an argument. The message says what to change.

    It is a `ValueError`.

    Examples
    --------
    >>> import jaxglm as jg
    >>> try:
    ...     jg.glm("y ~ 1", {"y": [1, 2]}, family="poison")
    ... except jg.InputError as error:
    ...     print(error)
    `family` 'poison' is unknown. Did you mean `poisson`?
    """


class FitWarning(UserWarning):
    """A result that stands, but deserves a second look. It is a `UserWarning`.

    Examples
    --------
    A script can make it an error, to stop at a level with no claims.

    >>> import warnings
    >>> import jaxglm as jg
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", jg.FitWarning)
    ...     jg.glm("y ~ zone", {"y": [1, 2, 0, 0], "zone": list("aabb")})  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    jaxglm.errors.FitWarning: There are no claims on the rows singled out by `zone[b]`...
    """


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the caller's own line."""
    package = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        depth += 1
    warnings.warn(message, FitWarning, stacklevel=depth)


def listing(items: Iterable[object], most: int = 8) -> str:
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def nearest(name: object, known: Iterable[object]) -> str:
    """A sentence that suggests the closest known name, or lists them."""
    by_folded = {str(item).casefold().strip(): str(item) for item in known}
    close = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    if close:
        return f"Did you mean `{by_folded[close[0]]}`?"
    return f"Choose from: {listing(by_folded.values(), 12)}." if by_folded else ""


def check_choice(argument: str, value: object, choices: Collection[object]) -> None:
    if not any(isinstance(value, str | Real) and value == choice for choice in choices):
        raise InputError(f"`{argument}` must be one of {listing(map(repr, choices), 20)}, not {value!r}.")


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < float("inf")


def check_fraction(argument: str, value: Any) -> None:
    if not is_number(value) or not 0 < value < 1:
        raise InputError(f"`{argument}` must be a number between 0 and 1, not {value!r}.")


def check_count(argument: str, value: Any, least: int = 1) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"`{argument}` must be a whole number of at least {least}, not {value!r}.")


def missing_extra(purpose: str, package: str, extra: str) -> ImportError:
    return ImportError(f"{purpose} needs {package}. Install it, or install jaxglm with its `{extra}` extra.")
