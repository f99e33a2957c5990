"""Number formats that mark the type of a value which a workbook's cell cannot show by itself.

A format moves with its cell, so the mark outlasts sorting and saving again.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import pandas as pd

WHOLE_FLOAT = "0.0##############"
INTEGER_AS_TEXT = "0;0;0;@"
DATE_AS_TEXT = "yyyy\\-mm\\-dd\\ hh:mm:ss.000;@"

_MARKED: dict[str, tuple[tuple[type, ...], Callable[[Any], Any]]] = {
    WHOLE_FLOAT: ((int,), float),
    INTEGER_AS_TEXT: ((str,), int),
    DATE_AS_TEXT: ((str,), pd.Timestamp),
}
MARKS = frozenset(_MARKED)


def restored(cell: Any, mark: str) -> Any:
    """What someone has typed over a marked cell stays as it is."""
    types, convert = _MARKED[mark]
    if type(cell) in types:
        with contextlib.suppress(ValueError):
            value = convert(cell)
            return value if not isinstance(cell, str) or str(value) == cell else cell
    return cell
