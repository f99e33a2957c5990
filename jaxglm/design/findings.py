"""The rows that were refused, warned of or dropped, counted over all blocks."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxglm.data.labels import plain
from jaxglm.errors import counted

MISSING = "with missing values"
OUTSIDE_SUBSET = "outside the subset"
NO_WEIGHT = "with zero weight"
NO_EXPOSURE = "with zero exposure"


class Tally:
    """Some rows: how many, and the label of the first."""

    def __init__(self, rows: np.ndarray, index: pd.Index) -> None:
        self.count = int(rows.sum())
        self.first = plain(index[int(rows.argmax())])

    def __add__(self, other: "Tally") -> "Tally":
        result = Tally.__new__(Tally)
        result.count = self.count + other.count
        result.first = self.first
        return result

    def __str__(self) -> str:
        return f"{counted(self.count, 'row')} (first: row {self.first!r})"


@dataclass
class Findings:
    """What was wrong or left out. `errors` are keyed by a message with `{rows}` in it.

    `lost_total` is the total response of the rows that were dropped for a missing value. With frequency
    weights, it and `dropped` count each row as often as it repeats, and `repeated_rows` so counts those kept.
    """

    errors: dict[str, Tally] = field(default_factory=dict)
    warnings: dict[str, Tally] = field(default_factory=dict)
    missing: dict[str, Tally] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)
    lost_total: float = 0.0
    repeated_rows: int = 0
    unpriced: dict[str, Tally] = field(default_factory=dict)
    """The rows for which a prior has no rate, by the error that says why."""


def format_messages(messages: Mapping[str, Tally]) -> list[str]:
    return [str(rows).join(message.rsplit("{rows}", 1)) for message, rows in messages.items()]
