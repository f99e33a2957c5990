"""Terms that are nearly aliased, as a calendar year and its square are within each level of a factor.

X'WX squares the condition of X, so such terms are multiplied out and made orthogonal first. That takes time
and memory, and is done only for a fit that has shown the need.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from jaxglm.design.encoding import encode
from jaxglm.engine.estimation.aliasing import nearly_aliased
from jaxglm.engine.estimation.solution import Solution
from jaxglm.errors import listing, warn
from jaxglm.models.prepare import Prepared
from jaxglm.runtime.memory import memory_bytes

_MOST_COLUMNS = 1_000
_SHARE_OF_MEMORY = 0.25


def better_conditioned(prepared: Prepared, solution: Solution) -> Prepared | None:
    """The same model in coordinates that suit it, or None if those of this `solution` did."""
    coding = prepared.coding
    if solution.nulls.is_clear or not any(term.numerics for term in coding.terms):
        return None
    design = prepared.encoded.design
    numeric = np.concatenate([term.positions for term in coding.terms if term.numerics])
    doubtful = nearly_aliased(design, numeric)
    if not (terms := [term for term in coding.terms if doubtful[term.positions].any()]):
        return None
    columns = sum(len(term.positions) for term in terms)
    needed = 8 * columns * prepared.read.size if prepared.frames.in_memory else 0
    if columns > _MOST_COLUMNS or needed > _SHARE_OF_MEMORY * memory_bytes():
        warn(
            f"{listing(f'`{term.name}`' for term in terms)} are nearly aliased, and too wide to be made "
            "orthogonal, so some coefficients may be dropped or inexact. Subtract a typical value from each "
            "number, as in `I(year - 2020)`."
        )
        return None
    names = frozenset(term.name for term in terms)
    encoded = encode(prepared.frames, coding, prepared.read.size, design.placement, nearly_aliased=names)
    # The solver finds for itself which of those cells need an infinite coefficient.
    direction = prepared.direction.copy()
    direction[encoded.standardization.columns] = 0
    return dataclasses.replace(prepared, encoded=encoded, direction=direction)


def orthogonal_curves(prepared: Prepared) -> tuple[np.ndarray, ...]:
    """If some terms were made orthogonal: the coefficients among them that share each cell of factors."""
    if not prepared.encoded.arrangement.nearly_aliased:
        return ()
    standardized = prepared.encoded.standardization.columns
    by_cell: dict[Hashable, list[int]] = defaultdict(list)
    if prepared.coding.formula.intercept:
        by_cell[frozenset()].append(0)
    for term in prepared.coding.terms:
        if not np.isin(term.positions, standardized).any():
            continue
        sizes = [factor.size for factor in term.factors]
        for cell, positions in enumerate(term.columns):
            places = np.unravel_index(cell, sizes, order="F") if sizes else ()
            levels = frozenset(zip((factor.key for factor in term.factors), map(int, places), strict=True))
            by_cell[levels].extend(positions[positions >= 0])
    return tuple(np.intersect1d(np.array(own, int), standardized) for own in by_cell.values())
