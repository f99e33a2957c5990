"""Bases that the design holds as a code, like a factor's: one level for each distinct input."""

import functools
from typing import NamedTuple

import numpy as np

from jaxglm.design.coding import Coding, Variable
from jaxglm.design.frames import Frame
from jaxglm.engine.matrix.layout import FUSED_CELLS
from jaxglm.formula.tabled import MOST_INPUTS, Tabled
from jaxglm.runtime.parts import Parts

_NARROWEST = 3
"""Fewer columns of numbers cost no more than one code."""


class Curve(NamedTuple):
    """`axis` stands in for the basis as a factor. `table` has the basis at each of its sorted `inputs`."""

    axis: Variable
    inputs: np.ndarray
    table: np.ndarray

    def codes(self, value: Tabled) -> np.ndarray:
        places = np.searchsorted(self.inputs, value.inputs)
        return places.astype(np.min_scalar_type(len(self.inputs))).take(value.codes)


def _tables(keys: list[str], frame: Frame) -> dict[str, Tabled | None]:
    values = {key: frame.values[key] for key in keys}
    return {key: value[:0] if isinstance(value, Tabled) else None for key, value in values.items()}


def find_curves(frames: Parts[Frame], coding: Coding, rows: int) -> dict[str, Curve]:
    """The bases with so few inputs that their tables of pairs are small beside the rows."""
    keys = [key for key, v in coding.variables.items() if v.levels is None and v.width >= _NARROWEST]
    by_block = frames.gather(functools.partial(_tables, keys)) if keys else []
    has_large_code = any(len(term.columns) > FUSED_CELLS for term in coding.terms)
    curves = {}
    for key in keys:
        pieces = [piece for block in by_block if (piece := block[key]) is not None]
        if len(pieces) < len(by_block):
            continue
        inputs, firsts = np.unique(np.concatenate([piece.inputs for piece in pieces]), return_index=True)
        if len(inputs) > FUSED_CELLS:
            if has_large_code or len(inputs) > min(MOST_INPUTS, rows / FUSED_CELLS):
                continue
            has_large_code = True
        table = np.concatenate([piece.table for piece in pieces])[firsts]
        variable = coding.variables[key]
        axis = Variable(variable.node, variable.name, inputs.tolist())
        # An input that is not finite is on no row that counts.
        curves[key] = Curve(axis, inputs, np.where(np.isfinite(table), table, 0.0))
    return curves
