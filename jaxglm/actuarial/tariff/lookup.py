"""A term of a rate table, which finds each policy's relativity as a rating engine would."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.keys import Key, computing_note, keys_of
from jaxglm.actuarial.tariff.slots import MISSING, Points, Slot, slot_for
from jaxglm.data.columns import Column
from jaxglm.data.labels import label_text
from jaxglm.data.schema import TypedTable, read_blocks
from jaxglm.data.table import Block, Table
from jaxglm.design.column_types import learn_types
from jaxglm.errors import InputError
from jaxglm.formula.evaluate import Evaluator, Scope
from jaxglm.formula.syntax import Node, parse
from jaxglm.formula.usage import column_uses
from jaxglm.runtime.parts import Parts

_MOST_DENSE_CELLS = 2_000_000


def expression_in(title: str) -> Node | None:
    """None unless it can be computed from a policy alone, with nothing that a fit has learnt."""
    try:
        node = parse(title)
        scope = Scope().extended([node], node.names, None)
    except InputError:
        return None
    functions = [scope.function(inner) for inner in node.walk()]
    has_learnt = any(function.learn is not None or function.learn_last is not None for function in functions)
    return node if node.kind != "name" and node.names and not has_learnt else None


def _computed(node: Node, title: str, block: Block) -> Block:
    return Block(block.index, {}, {title: Evaluator(Scope(), block).column(node)})


def _read(slot: Slot, table: Table, lenient: bool) -> Parts[Block]:
    name = slot.column
    node = None if name in table.names else expression_in(name)
    if node is None or not set(node.names) & set(table.names):
        if name not in table.names and "(" in name:
            raise InputError(
                f"The rate table rates by `{name}`, which it cannot compute from the data. Add a column of "
                "that name."
            )
        return TypedTable(table, {name: slot.type}, lambda _: slot.labels, lenient).blocks([name])
    uses = column_uses(Scope(), [node])
    blocks = learn_types(table.blocks(uses), uses).blocks.map(functools.partial(_computed, node, name))
    return read_blocks(blocks, {name: slot.type}, {name: slot.labels}, lenient)


def _on_columns(function: Callable[[list[Column]], Any], names: list[str], *blocks: Block) -> Any:
    return function([block[name] for name, block in zip(names, blocks, strict=True)])


class TabledTerm:
    """`rows` are the term's own in the rate table, and `keys` has a list of their keys for each column."""

    def __init__(self, rows: pd.DataFrame) -> None:
        self.rows = rows.reset_index(drop=True)
        self.title = str(self.rows.term[0])
        self.keys = keys_of(self.rows)
        self.slots = list(map(slot_for, self.keys))
        self.relativity = self.rows.relativity.to_numpy(float)
        self.shape = [slot.size for slot in self.slots]
        others = np.array([[key.match == "otherwise" for key in keys] for keys in self.keys]).sum(axis=0)
        is_default = others == len(self.slots)
        self._default = int(is_default.argmax()) if is_default.any() else -1
        # A row for "otherwise" yields to one that names the value.
        named = np.flatnonzero(~is_default)
        named = named[np.argsort(others[named], kind="stable")]
        owners, atoms = self.atoms_of([[keys[row] for row in named] for keys in self.keys])
        self._cells, first = np.unique(np.ravel_multi_index(atoms, self.shape), return_index=True)
        self._owners = named[owners[first]]

    @property
    def is_curve(self) -> bool:
        return any(isinstance(slot, Points) for slot in self.slots)

    @property
    def is_imposed(self) -> bool:
        """An imposed offset's relativity is its column's own value."""
        return self.is_curve and np.allclose(self.relativity, [key.value for key in self.keys[0]], 1e-12, 0)

    @functools.cached_property
    def columns(self) -> list[str]:
        """The policy's raw columns. Only a note tells an expression from a column with an odd name."""
        notes = " ".join(self.rows.note.dropna().unique())
        nodes = [
            expression_in(slot.column) if computing_note(slot.column) in notes else None
            for slot in self.slots
        ]
        return [
            name
            for slot, node in zip(self.slots, nodes, strict=True)
            for name in ([slot.column] if node is None else node.names)
        ]

    def atoms_of(self, keys: Sequence[Sequence[Key]]) -> tuple[np.ndarray, list[np.ndarray]]:
        """Every cell of atoms that some rows of keys hold: the row of each, and its atom in each slot."""
        owners = np.arange(len(keys[0]))
        atoms: list[np.ndarray] = []
        for slot, own in zip(self.slots, keys, strict=True):
            start, stop = slot.spans(own)[owners].T
            counts = np.maximum(stop - start, 0)
            steps = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
            atoms = [*(np.repeat(earlier, counts) for earlier in atoms), np.repeat(start, counts) + steps]
            owners = np.repeat(owners, counts)
        return owners, atoms

    @functools.cached_property
    def _dense(self) -> np.ndarray | None:
        size = math.prod(self.shape)
        if size > _MOST_DENSE_CELLS:
            return None
        rows = np.full(size, -1)
        rows[self._cells] = self._owners
        return rows

    def rows_at(self, atoms: Sequence[np.ndarray]) -> np.ndarray:
        """Each cell's row, or -1."""
        cells = atoms[0] if len(atoms) == 1 else np.ravel_multi_index(tuple(atoms), self.shape)
        if self._dense is not None:
            rows = self._dense[cells]
        else:
            places = np.searchsorted(self._cells, cells).clip(max=len(self._cells) - 1)
            rows = np.where(self._cells[places] == cells, self._owners[places], -1)
        if self._default >= 0:
            rows[(rows < 0) & np.all([own != MISSING for own in atoms], axis=0)] = self._default
        return rows

    def nearest_rows(self, columns: Sequence[Column]) -> np.ndarray:
        return self.rows_at([slot.of_values(own) for slot, own in zip(self.slots, columns, strict=True)])

    def applied(self, by_row: np.ndarray, columns: Sequence[Column], hold_ends: bool = False) -> np.ndarray:
        """Each policy's factor, from one for each row, or NaN. `hold_ends` extends a curve flat."""
        factors = np.append(by_row, np.nan)
        sides = [slot.neighbours(own, hold_ends) for slot, own in zip(self.slots, columns, strict=True)]
        if all(len(side) == 1 for side in sides):
            return factors[self.rows_at([side[0][0] for side in sides])]
        logs = np.log(factors)
        total = np.zeros(len(columns[0]))
        for corner in itertools.product(*sides):
            atoms, shares = zip(*corner, strict=True)
            share = math.prod(shares)
            total += np.where(share > 0, share * logs[self.rows_at(atoms)], 0)
        return np.exp(total)

    def map(self, function: Callable[[list[Column]], Any], table: Table, lenient: bool = False) -> Parts[Any]:
        """`function` of the term's columns in each block."""
        first, *others = (_read(slot, table, lenient) for slot in self.slots)
        names = [slot.column for slot in self.slots]
        return first.map(functools.partial(_on_columns, function, names), *others)

    @functools.cached_property
    def level_of_row(self) -> np.ndarray:
        """A row with no `level` belongs to the last level before it that has its relativity."""
        latest: dict[str, int] = {}
        levels = []
        count = 0
        for relativity, is_named in zip(map(repr, self.relativity), self.rows.level.notna(), strict=True):
            if is_named or relativity not in latest:
                latest[relativity] = count
                count += 1
            levels.append(latest[relativity])
        return np.array(levels)

    @functools.cached_property
    def first_rows(self) -> np.ndarray:
        return np.unique(self.level_of_row, return_index=True)[1]

    @functools.cached_property
    def labels(self) -> list[Any]:
        """A name for each level. An interaction's cell is a tuple, as in a fitted term."""
        levels = self.rows.level.to_numpy(object)[self.first_rows]
        cells = [tuple(keys[row].name for keys in self.keys) for row in self.first_rows]
        names = [
            ":".join(map(label_text, cell)) if pd.isna(level) else level
            for level, cell in zip(levels, cells, strict=True)
        ]
        parts = [str(name).split(":") for name in names]
        if len(self.slots) == 1 or any(len(own) != len(self.slots) for own in parts):
            return names
        return [
            tuple(key if label_text(key) == text else text for key, text in zip(cell, own, strict=True))
            for cell, own in zip(cells, parts, strict=True)
        ]
