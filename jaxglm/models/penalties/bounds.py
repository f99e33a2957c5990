"""A linear constraint on the coefficients of one term, as users see them."""

from typing import NamedTuple

import numpy as np

from jaxglm.design.coding import CodedTerm, Variable
from jaxglm.errors import InputError, listing, nearest, warn
from jaxglm.models.penalties.options import is_named
from jaxglm.models.prepare import Prepared

_MOST_LEVELS = 2_000


class Stretch(NamedTuple):
    """Of a curve, between two numbers; or of a factor, between two levels' labels."""

    start: float | str
    stop: float | str

    def reaches(self, following: "Stretch") -> bool:
        if isinstance(self.stop, str) or isinstance(following.start, str):
            return self.stop == following.start
        return self.stop >= following.start

    def __str__(self) -> str:
        start, stop = (end if isinstance(end, str) else f"{end:.4g}" for end in self)
        return f"from {start} to {stop}"


class Bound(NamedTuple):
    """`row` times the coefficients of `term` is at least `floor`, or if it `is_equation`, exactly that.

    `words` say so for a summary. The bounds of one monotone term share theirs, and each has its `place`.
    """

    term: CodedTerm
    row: np.ndarray
    floor: float
    words: str
    is_equation: bool = False
    place: Stretch | None = None


def own_term(prepared: Prepared, argument: str, name: str) -> CodedTerm:
    scope = prepared.recipe.scope
    terms = prepared.coding.terms

    def is_own(variable: Variable) -> bool:
        return variable.name == name or is_named(
            variable.node, name, scope.columns([variable.node], learning=False)
        )

    own = [term for term in terms if len(term.variables) == 1 and is_own(term.variables[0])]
    own = own or [
        term
        for term in terms
        if term.is_smooth and len(term.variables) == 2 and term.factors and is_own(term.variables[0])
    ]
    if not own:
        known = [term.name for term in terms if len(term.variables) == 1]
        raise InputError(
            f"`{argument}` names `{name}`, which has no term of its own in the model. {nearest(name, known)}"
        )
    if len(own) > 1:
        raise InputError(
            f"`{argument}` names `{name}`, which has several terms: "
            f"{listing(f'`{term.name}`' for term in own)}. Name one of them, or replace them with one "
            "spline."
        )
    others = [
        term for term in terms if term is not own[0] and any(name in v.node.names for v in term.variables)
    ]
    if others:
        warn(
            f"`{argument}` binds `{own[0].name}` alone. {listing(f'`{term.name}`' for term in others)} can "
            f"still move the price with `{name}`."
        )
    return own[0]


def level_rows(term: CodedTerm, argument: str) -> np.ndarray:
    """The term's columns at each level of its factor."""
    (factor,) = term.rating_factors
    if factor.size > _MOST_LEVELS:
        raise InputError(
            f"`{argument}` takes a factor of at most {_MOST_LEVELS:,} levels, but `{term.name}` has "
            f"{factor.size:,}. Merge some."
        )
    return term.dense({factor.key: np.arange(factor.size)}, factor.size).T
