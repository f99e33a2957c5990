"""A term's columns for all its levels, as combinations of the columns that the model's coding has."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from jaxglm.design.coding import CodedTerm, Coding, Variable


def has_all_levels(variable: Variable) -> bool:
    """Whether its coded columns and the constant give each level's indicator. `steps` count as numbers."""
    if variable.levels is None or variable.kind == "steps":
        return False
    return variable.contrast is None or len(variable.contrast.names) == len(variable.levels) - 1


def whole_size(variable: Variable) -> int:
    return len(variable.levels or ()) if has_all_levels(variable) else variable.size


def _product(matrices: Sequence[sparse.sparray | np.ndarray]) -> sparse.csr_array:
    """With the first one varying fastest."""
    return sparse.csr_array(
        functools.reduce(lambda fast, slow: sparse.kron(slow, fast, "csr"), matrices, sparse.eye_array(1))
    )


def _coded(variable: Variable) -> sparse.csr_array:
    """The columns of a factor that has lost its base, at each level."""
    if variable.contrast is not None:
        return sparse.csr_array(variable.contrast.matrix)
    size = whole_size(variable)
    return sparse.eye_array(size, format="csr")[:, np.delete(np.arange(size), variable.base)]


def _from_coded(variable: Variable) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Each level's indicator is the first times the constant, plus the second times the coded columns."""
    size = whole_size(variable)
    if variable.contrast is not None:
        inverse = np.linalg.inv(np.column_stack([np.ones(size), variable.contrast.matrix]))
        return sparse.csr_array(inverse[:1]), sparse.csr_array(inverse[1:])
    base = sparse.csr_array(([1.0], ([0], [variable.base])), (1, size))
    return base, sparse.csr_array(_coded(variable).T - sparse.csr_array(np.ones((size - 1, 1))) @ base)


class AllLevels:
    def __init__(self, coding: Coding) -> None:
        self.coding = coding
        self._known: dict[str, sparse.csr_array] = {}

    def _margin(self, variables: list[Variable], term: CodedTerm) -> sparse.csr_array | None:
        """The whole columns of some of a term's variables, if the terms before it give them."""
        coding = self.coding
        if not variables:
            constant = coding.constant()
            return None if constant is None else sparse.csr_array(constant[:, None])
        keys = {variable.key for variable in variables}
        for other in itertools.takewhile(lambda other: other is not term, coding.terms):
            if keys <= other.keys and all(has_all_levels(v) for v in other.variables if v.key not in keys):
                sizes = [whole_size(v) for v in other.variables]
                places = dict(
                    zip(
                        (v.key for v in other.variables),
                        np.unravel_index(np.arange(math.prod(sizes)), sizes, "F"),
                        strict=True,
                    )
                )
                own = [whole_size(v) for v in variables]
                cells = np.ravel_multi_index([places[v.key] for v in variables], own, order="F")
                summing = sparse.csr_array(
                    (np.ones(len(cells)), (np.arange(len(cells)), cells)), (len(cells), math.prod(own))
                )
                return self.of(other) @ summing
        return None

    def of(self, term: CodedTerm) -> sparse.csr_array:
        """Coefficients by the term's whole columns, in which its first variable varies fastest."""
        if term.name not in self._known:
            self._known[term.name] = self._expressed(term)
        return self._known[term.name]

    def _expressed(self, term: CodedTerm) -> sparse.csr_array:
        size = self.coding.size
        own = sparse.eye_array(size, format="csr")[:, term.positions]
        if term.base_cell is not None:
            constant = self._margin([], term)
            assert constant is not None
            base = constant - sparse.csr_array(own.sum(axis=1)[:, None])
            return sparse.hstack([own[:, : term.base_cell], base, own[:, term.base_cell :]], "csr")
        lost_base = {factor.key for factor in itertools.compress(term.factors, term.contrasts)}
        lost_base |= {v.key for v in term.numerics if has_all_levels(v)}
        parts = {v.key: _from_coded(v) for v in term.variables if v.key in lost_base}

        def spread(variable: Variable) -> sparse.sparray:
            return parts[variable.key][1] if variable.key in parts else sparse.eye_array(whole_size(variable))

        result = own @ _product([spread(variable) for variable in term.variables])
        for count in range(1, len(parts) + 1):
            for absent in itertools.combinations(parts, count):
                margin = self._margin([v for v in term.variables if v.key not in absent], term)
                # R's coding can lack a margin, as in `x:z + x:f`. The model then has no such column, on any
                # base.
                if margin is not None:
                    factors = [
                        parts[v.key][0]
                        if v.key in absent
                        else _coded(v) @ spread(v)
                        if v.key in parts
                        else spread(v)
                        for v in term.variables
                    ]
                    result = result + margin @ _product(factors)
        return sparse.csr_array(result)
