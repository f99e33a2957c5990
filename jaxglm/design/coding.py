"""Which coefficient each level and each column of a term gets. It is all that prediction needs."""

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from jaxglm.data.labels import label_text
from jaxglm.engine.matrix.product import BlockProduct, linear_predictor
from jaxglm.errors import InputError
from jaxglm.formula.evaluate import Scope
from jaxglm.formula.factors import MAX_CELLS
from jaxglm.formula.functions import function_of
from jaxglm.formula.syntax import Node, SmoothCall
from jaxglm.formula.terms import Formula, Term, term_keys

_MOST_TERMS_TO_COMPARE = 100  # every pair of terms is compared
# Leading factors are summed by cell, if their cells fit in 16 bits and are far fewer than the rows.
_MOST_SUMMED_CELLS = 2**15 - 1
_ROWS_PER_SUMMED_CELL = 4
MAX_COEFFICIENTS = 100_000
INTERCEPT = "Intercept"


class Contrast(NamedTuple):
    """`matrix` has a row for each level of a factor, and a column for each of `names`."""

    names: list[str]
    matrix: np.ndarray


@dataclass(frozen=True, eq=False)
class Variable:
    """A factor has `levels` and the place of its `base` among them. Numbers have a `width`.

    Where a term would leave out a factor's base, one that has a `contrast` takes those columns instead. That
    term holds it `as_numbers`, which are looked up by level. Every term holds the `kind` "steps" so. A
    smooth's term has columns for all its cells, or, where it `skips_first`, for all but the first level of
    `by`.
    """

    node: Node
    name: str
    levels: list[Any] | None = None
    base: int = 0
    width: int = 1
    contrast: Contrast | None = None
    looked_up_from: "Variable | None" = None
    kind: Literal["plain", "steps", "smooth"] = "plain"
    skips_first: bool = False

    @property
    def key(self) -> str:
        return self.node.key

    @property
    def size(self) -> int:
        return self.width if self.is_numeric else len(self.levels or ())

    @property
    def is_numeric(self) -> bool:
        return self.levels is None or self.looked_up_from is not None

    @functools.cached_property
    def as_numbers(self) -> "Variable":
        if self.contrast is None:
            return self
        return dataclasses.replace(self, width=len(self.contrast.names), looked_up_from=self)

    def numbers(self, codes: np.ndarray) -> np.ndarray:
        return np.asarray(codes, float) if self.contrast is None else self.contrast.matrix[codes]

    def saved(self) -> dict[str, Any]:
        """All but its node, which the formula gives back."""
        fields = {"name": self.name, "levels": self.levels, "base": self.base, "width": self.width}
        if self.kind != "plain":
            fields |= {"kind": self.kind, "skips_first": self.skips_first}
        return fields if self.contrast is None else {**fields, "contrast": self.contrast._asdict()}

    @staticmethod
    def restored(node: Node, saved: Mapping[str, Any]) -> "Variable":
        fields = dict(saved)
        if (contrast := fields.get("contrast")) is not None:
            matrix = np.reshape(contrast["matrix"], (len(fields["levels"]), len(contrast["names"])))
            fields["contrast"] = Contrast(contrast["names"], matrix)
        return Variable(node, **fields)

    def labels(self) -> list[str]:
        if self.is_numeric and self.contrast is not None:
            return [f"{self.name}[{name}]" for name in self.contrast.names]
        if self.levels is None:
            return [self.name] if self.width == 1 else [f"{self.name}[{i + 1}]" for i in range(self.width)]
        return [f"{self.name}[{label_text(level)}]" for level in self.levels]


def short_call(node: Node) -> str:
    """A smooth or `steps` with its columns alone, as in `s(age)`."""
    written = node.written if isinstance(node, SmoothCall) else node
    columns = [child for label, child in zip(written.labels, written.children, strict=True) if label is None]
    columns = columns if isinstance(node, SmoothCall) else columns[:1]
    return f"{node.value}({', '.join(child.text for child in columns)})" if columns else node.text


def variable_names(nodes: list[Node], scope: Scope) -> dict[str, str]:
    """`factor(x)` and its kin are called `x`, and `s(x, k = 5)` is `s(x)`, unless another variable has that
    name.
    """
    taken = {node.title for node in nodes} | {INTERCEPT}
    names = {}
    for node in nodes:
        inner = node
        while function_of(inner).keeps_name and inner.children:
            inner = inner.children[0]
        short = inner.kind == "name" and inner.value not in taken
        names[node.key] = (
            inner.value if short else f"`{INTERCEPT}`" if node.title == INTERCEPT else node.title
        )
        if scope.function(node).learn_last is not None and short_call(node) not in taken:
            names[node.key] = short_call(node)
        taken.add(names[node.key])
    return names


Codes = Mapping[str, np.ndarray]
"""For each variable's key: a factor's places among its levels, or the numbers."""


def cell_of(factors: tuple[Variable, ...], codes: Codes, rows: int, type: Any = np.intp) -> np.ndarray:
    """The first factor varies fastest, as in R. A narrow `type` is quicker, and must hold every cell."""
    if not factors:
        return np.zeros(rows, type)
    cell = codes[factors[-1].key].astype(type)
    for factor in reversed(factors[:-1]):
        cell *= type(factor.size)
        cell += codes[factor.key].astype(type, copy=False)
    return cell


def product_of(numerics: tuple[Variable, ...], codes: Codes, rows: int) -> np.ndarray:
    """Columns by rows."""
    blocks = [variable.numbers(codes[variable.key]).reshape(rows, variable.width).T for variable in numerics]
    result = blocks[0] if blocks else np.ones((1, rows))
    for block in blocks[1:]:
        result = (block[:, None, :] * result[None, :, :]).reshape(len(block) * len(result), rows)
    return result


@dataclass(frozen=True, eq=False)
class CodedTerm:
    """`columns` holds a coefficient's position, or -1, for each cell of `factors` and column of `numerics`.

    `contrasts` says which factors leave out their base. A cross without margins has a `base_cell` instead.
    """

    name: str
    variables: tuple[Variable, ...]
    contrasts: tuple[bool, ...]
    base_cell: int | None
    columns: np.ndarray

    @functools.cached_property
    def factors(self) -> tuple[Variable, ...]:
        return tuple(variable for variable in self.variables if not variable.is_numeric)

    @functools.cached_property
    def numerics(self) -> tuple[Variable, ...]:
        return tuple(variable for variable in self.variables if variable.is_numeric)

    @property
    def rating_factors(self) -> tuple[Variable, ...]:
        """The `factors`, with those whose contrasts are among the `numerics`."""
        return tuple(v.looked_up_from or v for v in self.variables if v.levels is not None)

    @property
    def is_smooth(self) -> bool:
        return self.variables[0].kind == "smooth"

    @property
    def smooth_inputs(self) -> list[Node]:
        """What a smooth runs along. Other terms have none."""
        node = self.variables[0].node
        arguments = zip(node.labels, node.children, strict=True) if self.is_smooth else ()
        return [child for label, child in arguments if label is None]

    @property
    def is_lone_steps(self) -> bool:
        return len(self.variables) == 1 and self.variables[0].kind == "steps"

    @property
    def has_only_factors(self) -> bool:
        return len(self.rating_factors) == len(self.variables)

    @property
    def keys(self) -> frozenset[str]:
        return frozenset(variable.key for variable in self.variables)

    @property
    def positions(self) -> np.ndarray:
        return np.sort(self.columns[self.columns >= 0])

    def product(self, padded: np.ndarray, codes: Codes, count: int) -> BlockProduct:
        """The term's part of X b. `padded` is b and then a 0, for the cells that have no column."""
        first = self.variables[0]
        if (
            len(self.variables) == 1 and first.kind == "steps"
        ):  # a running sum, where the columns would be hundreds
            return BlockProduct(
                np.append(0.0, padded[self.columns[0]].cumsum())[:, None], codes[first.key], None
            )
        type = np.int16 if len(self.columns) <= _MOST_SUMMED_CELLS else np.intp
        return BlockProduct(
            padded[self.columns],
            cell_of(self.factors, codes, count, type) if self.factors else None,
            product_of(self.numerics, codes, count) if self.numerics else None,
        )

    def entries(self, codes: Codes, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The term's columns of X: for each row, the positions and the values of its entries."""
        positions = self.columns.astype(np.int32)[cell_of(self.factors, codes, count)]
        return np.maximum(positions, 0), product_of(self.numerics, codes, count).T * (positions >= 0)

    def dense(self, codes: Codes, count: int) -> np.ndarray:
        """The term's columns of X in full, columns by rows."""
        if not self.factors:
            return product_of(self.numerics, codes, count)
        own = self.positions
        positions = self.columns[cell_of(self.factors, codes, count)]
        row, value = np.nonzero(positions >= 0)
        result = np.zeros((len(own), count))
        result[positions[row, value] - own[0], row] = product_of(self.numerics, codes, count)[value, row]
        return result

    def cell_labels(self) -> list[Any]:
        cells = [
            cell[::-1]
            for cell in itertools.product(*(factor.levels or [] for factor in reversed(self.rating_factors)))
        ]
        return [cell[0] for cell in cells] if len(self.rating_factors) == 1 else cells


def contrast_rule(formula: Formula, variables: Mapping[str, Variable]) -> list[tuple[tuple[bool, ...], bool]]:
    """For each term: which factors lose their base, and whether it is a cross that needs a base cell.

    R's rule: a factor loses its base if the rest of the term lies within an earlier term.
    """
    is_factor = {key: v.levels is not None and v.kind != "steps" for key, v in variables.items()}
    rules = []
    earlier = [frozenset[str]()]
    first_factor_pending = not formula.intercept
    has_constant = formula.intercept
    for term in formula.terms:
        keys = term_keys(term)
        factors = [node.key for node in term if is_factor[node.key]]
        if isinstance(term[0], SmoothCall):
            rules.append(((False,) * len(factors), False))
            continue
        contrasts = [any(keys - {key} <= other for other in earlier) for key in factors]
        if first_factor_pending and factors:
            contrasts[0] = False
            first_factor_pending = False
        full = len(factors) == len(term) and not any(contrasts)
        rules.append((tuple(contrasts), full and has_constant))
        has_constant = has_constant or full
        earlier.append(keys)
    return rules


def term_name(term: Term, names: Mapping[str, str]) -> str:
    return ":".join(names[node.key] for node in term)


def check_size(formula: Formula, variables: Mapping[str, Variable]) -> None:
    """Refuse before anything of that size is allocated."""
    count = 0
    for term in formula.terms:
        size = math.prod(variables[node.key].size for node in term)
        count += math.prod(
            variables[node.key].size - (variables[node.key].levels is not None) for node in term
        )
        if size > MAX_CELLS or count > MAX_COEFFICIENTS:
            name = ":".join(variables[node.key].name for node in term)
            raise InputError(
                f"`{name}` has {size:,} columns, "
                f"which takes the model past the limit of {MAX_COEFFICIENTS:,} "
                "coefficients. Merge levels with `group()` or `cut()`, or use fewer interactions."
            )


class Coding:
    """Of one formula.

    A model's is `joined` with those of its `further` formulas and of its random `slopes`.
    """

    def __init__(
        self, formula: Formula, variables: Mapping[str, Variable], base_cells: Mapping[str, int]
    ) -> None:
        self.formula = formula
        self.variables = dict(variables)
        self.base_cells = dict(base_cells)
        self.further: dict[str, Coding] = {}
        self.slopes: list[Coding] = []
        self.names = [INTERCEPT] if formula.intercept else []
        rules = contrast_rule(formula, variables)
        self.terms = [
            self._code(term, contrasts) for term, (contrasts, _) in zip(formula.terms, rules, strict=True)
        ]
        if len(set(self.names)) < len(self.names):
            twice = next(name for i, name in enumerate(self.names) if name in self.names[:i])
            raise InputError(f"Two coefficients would be named `{twice}`. Rename a column or a level.")

    def _code(self, term: Term, contrasts: tuple[bool, ...]) -> CodedTerm:
        plain = [self.variables[node.key] for node in term]
        factors = (v.key for v in plain if not v.is_numeric and v.kind != "steps")
        contrasted = {*itertools.compress(factors, contrasts), *(v.key for v in plain if v.kind == "steps")}
        variables = tuple(v.as_numbers if v.key in contrasted else v for v in plain)
        name = ":".join(variable.name for variable in variables)
        factor_axes = [axis for axis, variable in enumerate(variables) if not variable.is_numeric]
        contrasts = tuple(variables[axis].key in contrasted for axis in factor_axes)
        has_column = np.ones([variable.size for variable in variables], bool, order="F")
        for axis in itertools.compress(factor_axes, contrasts):
            has_column[(slice(None),) * axis + (variables[axis].base,)] = False
        if variables[0].skips_first:
            has_column[..., 0] = False
        flat = has_column.ravel("F").copy()
        if name in self.base_cells:
            flat[self.base_cells[name]] = False
        columns = np.where(flat, len(self.names) + np.cumsum(flat) - 1, -1).reshape(
            has_column.shape, order="F"
        )
        labels = itertools.product(*(variable.labels() for variable in reversed(variables)))
        self.names += [":".join(reversed(parts)) for parts in itertools.compress(labels, flat)]
        order = factor_axes + [axis for axis in range(len(variables)) if axis not in factor_axes]
        cells = math.prod(variables[axis].size for axis in factor_axes)
        return CodedTerm(
            name,
            variables,
            contrasts,
            self.base_cells.get(name),
            columns.transpose(order).reshape(cells, -1, order="F"),
        )

    @property
    def size(self) -> int:
        return len(self.names)

    def joined(self, further: Mapping[str, "Coding"], slopes: list["Coding"]) -> "Coding":
        """The further coefficients follow the mean's, whose `terms` and `variables` stay as they are."""
        result = copy.copy(self)
        result.further = dict(further)
        result.slopes = slopes
        result.names = self.names + [f"{part}:{name}" for part, own in further.items() for name in own.names]
        if len(set(result.names)) < result.size:
            raise InputError(
                "A further formula's coefficient has the name of one of the mean's. Rename the column "
                "`zero` or `dispersion`."
            )
        return result

    def alone(self) -> "Coding":
        return Coding(self.formula, self.variables, self.base_cells) if self.further or self.slopes else self

    @property
    def spans(self) -> dict[str, slice]:
        """Where the coefficients of "mean" and of each further part lie."""
        sizes = [own.size for own in self.further.values()]
        ends = list(itertools.accumulate([self.size - sum(sizes), *sizes], initial=0))
        return dict(
            zip(["mean", *self.further], itertools.starmap(slice, itertools.pairwise(ends)), strict=True)
        )

    @property
    def all_variables(self) -> dict[str, Variable]:
        sides = (*self.further.values(), *self.slopes)
        return {key: variable for own in (*sides, self) for key, variable in own.variables.items()}

    def constant(self) -> np.ndarray | None:
        """Coefficients that make the linear predictor 1 everywhere, if one term can."""
        full = [
            term.positions
            for term in self.terms
            if not term.numerics and not term.is_smooth and (term.columns >= 0).all()
        ]
        columns = [0] if self.formula.intercept else full[0] if full else None
        return None if columns is None else np.bincount(columns, minlength=self.size).astype(float)

    def simple_factors(self) -> tuple[np.ndarray, ...]:
        """Beside an intercept: the coefficients of each term of factors that no other term shares."""
        alone = (
            [
                term
                for term in self.terms
                if not any(term.keys & other.keys for other in self.terms if other is not term)
            ]
            if len(self.terms) < _MOST_TERMS_TO_COMPARE
            else []
        )
        return tuple(term.positions for term in alone if self.formula.intercept and not term.numerics)

    def multiply(self, coefficients: np.ndarray, codes: Codes, count: int) -> np.ndarray:
        """X b. Each row's sum has one order, whatever rows come with it."""
        padded = np.append(coefficients, 0)
        by_cell = np.array([coefficients[0] if self.formula.intercept else 0.0], float)
        most_cells = min(_MOST_SUMMED_CELLS, count // _ROWS_PER_SUMMED_CELL)
        summed: list[CodedTerm] = []
        for term in self.terms:
            if term.numerics or len(by_cell) * len(term.columns) > most_cells:
                break
            by_cell = (by_cell + padded[term.columns]).ravel()
            summed.append(term)
        factors = tuple(factor for term in summed for factor in term.factors)
        start = by_cell.take(cell_of(factors, codes, count, np.int16))
        others = self.terms[len(summed) :]
        return np.asarray(linear_predictor(start, (term.product(padded, codes, count) for term in others)))

    def rows(self, codes: Codes, count: int, terms: list[CodedTerm] | None = None) -> sparse.csr_array:
        """`count` rows of the design matrix, sparse; or only the part that `terms` make."""
        width = int(self.formula.intercept and terms is None)
        entries = [(np.zeros((count, width), np.int32), np.ones((count, width)))]
        entries += [term.entries(codes, count) for term in (self.terms if terms is None else terms)]
        indices, data = map(np.hstack, zip(*entries, strict=True))
        matrix = sparse.csr_array(
            (data.ravel(), indices.ravel(), np.arange(count + 1) * data.shape[1]), (count, self.size)
        )
        matrix.eliminate_zeros()
        return matrix
