"""The columns that a lasso penalises: all of a factor's levels, and numbers in units of their standard
deviation.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array
from scipy import sparse

from jaxglm.design.coding import CodedTerm, Coding
from jaxglm.design.frames import Frame
from jaxglm.design.standardization import Standardization
from jaxglm.engine.estimation.lasso_track import LassoColumns
from jaxglm.engine.matrix.chunks import Columns
from jaxglm.engine.matrix.sweep import RowTerms
from jaxglm.errors import InputError
from jaxglm.models.penalties.all_levels import AllLevels, has_all_levels
from jaxglm.models.penalties.options import Lasso, free_terms
from jaxglm.models.prepare import Prepared

MOST_COLUMNS = 6_000
_NO_SHARE = 1e-9
_NO_SPREAD = 1e-7
"""Of a column's root mean square."""


def _check_apart(coding: Coding, free: list[CodedTerm], penalised: list[CodedTerm]) -> None:
    """A free term whose base level lay in a penalised one would make the fit depend on that base."""
    whole = AllLevels(coding)
    for term in free:
        is_used = abs(whole.of(term)).sum(axis=1) > _NO_SHARE
        for other in penalised:
            if is_used[other.positions].any():
                raise InputError(
                    f"The lasso cannot leave `{term.name}` free, since its base level is part of "
                    f"`{other.name}`. Put it first in the formula, or add the intercept or the term that "
                    "they share."
                )


def penalised_terms(prepared: Prepared, penalty: Lasso) -> list[CodedTerm]:
    """A free interaction spans its margins, so they are free too."""
    terms = prepared.coding.terms
    named = free_terms(penalty, prepared.recipe)
    if penalty.strength == 0:
        return []
    free = [term for term in terms if term.keys in named]

    def lies_in(term: CodedTerm, other: CodedTerm) -> bool:
        return term.keys <= other.keys and all(
            has_all_levels(v) for v in other.variables if v.key not in term.keys
        )

    penalised = [term for term in terms if not any(lies_in(term, other) for other in free)]
    _check_apart(prepared.coding, free, penalised)
    return penalised


def _weighted(eta: Array, rows: Columns, shared: Any) -> RowTerms:
    return RowTerms((rows.weight,), (rows.weight,), rows.weight)


def _size_column(frame: Frame) -> dict[str, Any]:
    sizes = frame.weight if frame.exposure is None else frame.exposure
    return {"weight": np.ones(frame.size) if sizes is None else sizes}


def _spreads(prepared: Prepared, working: sparse.csr_array) -> np.ndarray:
    """Each column's standard deviation. A constant one has its size, or 1 if that is 0."""
    design = prepared.encoded.design.with_columns(_size_column, prepared.frames)
    (total,), (sums,), information = design.sweep(_weighted, np.zeros(design.size))
    squares = working.multiply(information @ working.toarray()).sum(axis=0) / total
    variances = squares - (sums @ working / total) ** 2
    return np.sqrt(
        np.where(variances > _NO_SPREAD**2 * squares, variances, np.where(squares > 0, squares, 1))
    )


def _to_working(standardization: Standardization, columns: sparse.csr_array) -> sparse.csr_array:
    used = np.flatnonzero(abs(columns[standardization.columns]).sum(axis=0))
    result = columns.tolil()
    if len(used):
        result[:, used] = standardization.to_working(columns[:, used].toarray())
    return sparse.csr_array(result)


@dataclass(frozen=True)
class LassoDesign:
    """`user` gives users' coefficients from the penalised columns'. The free columns come before those."""

    columns: LassoColumns
    standardization: Standardization
    is_free: np.ndarray
    user: sparse.csr_array
    spans: dict[str, slice]
    spreads: np.ndarray

    def coefficients(self, x: np.ndarray) -> np.ndarray:
        """As users see them. Those that the lasso has removed are exactly 0."""
        penalised = self.columns.penalised
        free = self.standardization.to_user(self.columns.transform @ (x * ~penalised)) * self.is_free
        return free + self.user @ x[penalised]

    def effects(self, x: np.ndarray) -> dict[str, list[float]]:
        own = x[self.columns.penalised] / self.spreads
        return {name: own[span].tolist() for name, span in self.spans.items()}


def _free_columns(standardization: Standardization, is_free: np.ndarray) -> sparse.csr_array:
    """Orthonormal, in working coordinates."""
    positions = np.flatnonzero(is_free)
    columns = sparse.eye_array(len(is_free), format="csr")[:, positions].tolil()
    if len(mixed := np.flatnonzero(np.isin(positions, standardization.columns))):
        columns[:, mixed] = np.linalg.qr(standardization.to_working(columns[:, mixed].toarray())).Q
    return sparse.csr_array(columns)


def check_width(prepared: Prepared) -> None:
    coding = prepared.coding
    if coding.size > MOST_COLUMNS:
        widest = max(coding.terms, key=lambda term: len(term.positions))
        raise InputError(
            f"A lasso takes at most {MOST_COLUMNS:,} coefficients, and this model has {coding.size:,}, of "
            "which "
            f"`{widest.name}` has {len(widest.positions):,}. Merge levels, or shrink them with `s(..., bs = "
            '"re")`.'
        )


def lasso_design(
    prepared: Prepared, terms: list[CodedTerm], l1_ratio: float, aliased: np.ndarray
) -> LassoDesign:
    """For the penalised `terms`. The free coefficients that are `aliased` are left out."""
    coding = prepared.coding
    standardization = prepared.encoded.standardization
    whole = AllLevels(coding)
    blocks = [whole.of(term) for term in terms]
    ends = np.cumsum([0, *(block.shape[1] for block in blocks)])
    user = sparse.hstack([sparse.csr_array((coding.size, 0)), *blocks], "csr")
    is_scaled = np.repeat([not term.has_only_factors for term in terms], np.diff(ends)).astype(bool)
    working = _to_working(standardization, user)
    if coding.formula.intercept and is_scaled.any():
        # The free intercept takes up a column's mean, and a year would otherwise be nearly aliased with it.
        means = sparse.csr_array((working[[0]].toarray()[0] * is_scaled)[None])
        first = sparse.eye_array(coding.size, 1, format="csr")
        working = working - first @ means
        user = user - first @ means
    spreads = np.ones(len(is_scaled))
    if is_scaled.any():
        spreads[is_scaled] = _spreads(prepared, working[:, is_scaled])
    is_free = ~aliased
    for term in terms:
        is_free[term.positions] = False
    scaling = sparse.diags_array(1 / spreads)
    transform = sparse.hstack([_free_columns(standardization, is_free), working @ scaling], "csr")
    penalised = np.arange(transform.shape[1]) >= is_free.sum()
    spans = {
        term.name: slice(start, stop) for term, start, stop in zip(terms, ends[:-1], ends[1:], strict=True)
    }
    return LassoDesign(
        LassoColumns(transform, penalised, l1_ratio),
        standardization,
        is_free,
        sparse.csr_array(user @ scaling),
        spans,
        spreads,
    )
