"""What a model keeps of its smooths, its lasso and its constraints."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class SmoothSummary(NamedTuple):
    """One smooth, or one level of its `by`. `term` is its term's name, and `cell` that level's place or 0."""

    label: str
    term: str
    cell: int
    columns: int
    edf: float
    sp: list[float]
    pvalue: float


@dataclass(frozen=True)
class Penalisation:
    """`binds` says in words which constraints do, and `constrained` names the terms that have any.

    A lasso has a `strength`, and a `path` by column if that was chosen. `effects` has each penalised term's
    coefficients before they were restated on its base: one for each cell of its factors and column of its
    numbers, with the first variable varying fastest.
    """

    edf: float
    smooths: list[SmoothSummary] = field(default_factory=list)
    binds: list[str] = field(default_factory=list)
    strength: float | None = None
    path: dict[str, list[float]] | None = None
    effects: dict[str, list[float]] = field(default_factory=dict)
    constrained: list[str] = field(default_factory=list)

    def saved(self) -> dict[str, Any]:
        return {**vars(self), "smooths": [smooth._asdict() for smooth in self.smooths]}

    @staticmethod
    def restored(saved: Mapping[str, Any]) -> "Penalisation":
        return dataclasses.replace(
            Penalisation(**saved), smooths=[SmoothSummary(**own) for own in saved["smooths"]]
        )
