"""A prior's terms in a new rate table. Each joins the fitted term on the same columns, or stands alone."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.axes import Axis, Curve
from jaxglm.actuarial.tariff.keys import axis_keys
from jaxglm.actuarial.tariff.lookup import TabledTerm
from jaxglm.actuarial.tariff.slots import Points
from jaxglm.design.schema import FEW_VALUES


@dataclass(frozen=True, eq=False)
class Inherited:
    """A term of the prior of the model with this `number`, under a `title` that no other term has."""

    number: int
    tabled: TabledTerm
    title: str

    @property
    def labels(self) -> list[Any]:
        return self.tabled.labels

    @property
    def size(self) -> int:
        return len(self.tabled.first_rows)

    @property
    def is_imposed(self) -> bool:
        return self.tabled.is_imposed

    @property
    def relativities(self) -> np.ndarray:
        return self.tabled.relativity[self.tabled.first_rows]

    @property
    def base(self) -> int:
        return int(np.nan_to_num(np.abs(self.relativities - 1), nan=np.inf).argmin())

    def rows(self, figures: pd.DataFrame) -> pd.DataFrame:
        """Its rows of the rate table, from `figures` for each level."""
        tabled = self.tabled
        own = figures.iloc[tabled.level_of_row].reset_index(drop=True)
        own.loc[~own.index.isin(tabled.first_rows), ["exposure", "claims"]] = np.nan
        return tabled.rows.assign(term=self.title, **own)


@dataclass(frozen=True)
class Absorbed:
    """A prior's term within a fitted one. `by_cell` is its relativity in each cell, or None for a curve."""

    number: int
    tabled: TabledTerm
    by_cell: np.ndarray | None

    def logs(self, listed: Sequence[Axis]) -> np.ndarray:
        with np.errstate(divide="ignore"):
            if self.by_cell is not None:
                return np.log(self.by_cell)
            (curve,) = listed
            return np.log(self.tabled.applied(self.tabled.relativity, [curve.column(curve.owner)]))


def _follows(tabled: TabledTerm, curve: Curve) -> bool:
    """Whether the curve is listed at each whole number, and the prior's bends only at those."""
    slot, *others = tabled.slots
    if others or not isinstance(slot, Points) or slot.is_whole or slot.column != curve.node.title:
        return False
    if curve.extent is None or curve.fixed or curve.prices_missing or not curve.extent.whole:
        return False
    low, high = curve.points[[0, -1]]
    is_covered = slot.points[0] <= low and high <= slot.points[-1]
    return high - low < FEW_VALUES and is_covered and bool((slot.points % 1 == 0).all())


def _by_cell(tabled: TabledTerm, axes: Sequence[Axis]) -> np.ndarray | None:
    """None unless all policies in each of the cells have one relativity in the prior."""
    found = list(map(axis_keys, axes))
    ways = np.indices([len(own.places) for own in found]).reshape(len(found), -1)
    slots = [(keys, way) for own, way in zip(found, ways, strict=True) for keys in own.keys]
    if sorted(keys[0].column for keys, _ in slots) != sorted(slot.column for slot in tabled.slots):
        return None
    by_column = {keys[0].column: [keys[i] for i in way] for keys, way in slots}
    if not all(slot.takes(by_column[slot.column]) for slot in tabled.slots):
        return None
    owners, atoms = tabled.atoms_of([by_column[slot.column] for slot in tabled.slots])
    relativities = np.append(tabled.relativity, np.nan)[tabled.rows_at(atoms)]
    shape = [len(axis.labels) for axis in axes]
    cells = np.ravel_multi_index([own.places[way] for own, way in zip(found, ways, strict=True)], shape)[
        owners
    ]
    by_cell = np.full(np.prod(shape), np.nan)
    by_cell[cells] = relativities
    return by_cell if np.array_equal(by_cell[cells], relativities) else None


def absorbed_by(axes: Sequence[Axis], number: int, tabled: TabledTerm) -> Absorbed | None:
    """None unless the fitted term on these `axes` can hold the prior's with no price changed."""
    columns = (axis.owner.recipe.scope.columns([axis.node], learning=False) for axis in axes)
    if tabled.is_imposed or set(itertools.chain(*columns)) != set(tabled.columns):
        return None
    curves = [axis for axis in axes if isinstance(axis, Curve)]
    if curves:
        return Absorbed(number, tabled, None) if len(axes) == 1 and _follows(tabled, curves[0]) else None
    by_cell = _by_cell(tabled, axes)
    return None if by_cell is None else Absorbed(number, tabled, by_cell)
