"""What a formula does with each column, which decides how a column of text is read."""

import enum
from collections import defaultdict
from collections.abc import Collection, Iterable

from jaxglm.data.dates import is_date, parse_dates
from jaxglm.errors import InputError
from jaxglm.formula.evaluate import Scope
from jaxglm.formula.syntax import Node

ORDERINGS = ("<", ">", "<=", ">=")
EQUALITIES = ("==", "!=", "%in%")


class Use(enum.Enum):
    TERM = "a term of its own, which takes labels or numbers"
    LEVELS = "made into a factor's levels"
    NUMBER = "in arithmetic"
    OUTCOME = "a binomial response, which takes labels or numbers"
    CONVERTED = "in `as.numeric`, which takes anything"
    DATE = "compared with a date"
    ORDERED = "compared by size with text or with another column"
    MATCHED = "compared for equality"
    ANY = "in a function that takes anything"


_BY_ARGUMENT = {"levels": Use.LEVELS, "number": Use.NUMBER, "converted": Use.CONVERTED, "any": Use.ANY}


def column_uses(
    scope: Scope, terms: Iterable[Node], numbers: Iterable[Node] = (), groups: Iterable[Node] = ()
) -> dict[str, set[Use]]:
    """Each column's uses in the expressions `terms`, in those that must give `numbers`, and in `groups`."""
    found: dict[str, set[Use]] = defaultdict(set)

    def visit(node: Node, use: Use) -> None:
        if node.kind == "name" and node.value not in scope.constants:
            found[node.value].add(use)
        for position, child in enumerate(node.children):
            visit(child, _use_of_child(scope, node, position, use))

    for node in terms:
        visit(node, Use.TERM)
    for node in numbers:
        visit(node, Use.NUMBER)
    for node in groups:
        visit(node, Use.LEVELS)
    return dict(found)


def _use_of_child(scope: Scope, node: Node, position: int, own: Use) -> Use:
    if node.kind == "parens":
        return own
    if node.kind == "call":
        argument = scope.function(node).argument
        if argument == "branches":
            return own if position else Use.ANY
        if argument == "term":
            return (
                Use.LEVELS if "xt" in node.labels else Use.TERM
            )  # only a map has `xt`, and its areas are labels
        return own if argument == "passed on" else _BY_ARGUMENT[argument]
    if node.joins("&", "&&", "|", "||") or node.kind == "prefix" and node.value == "!":
        return Use.ANY
    if not node.joins(*ORDERINGS, *EQUALITIES) or len(node.children) != 2:
        return Use.NUMBER
    other = node.children[1 - position]
    texts = text_constants(scope, other) if not scope.varies(other) else []
    if any(map(is_date, texts)):
        return Use.DATE
    if node.joins(*EQUALITIES):
        return Use.MATCHED
    return Use.ORDERED if texts or scope.varies(other) else Use.NUMBER


def constants_in(scope: Scope, node: Node) -> list[object]:
    """The constants that are written in an expression, or named there."""
    found: list[object] = []
    for inner in node.walk():
        if inner.kind == "constant":
            found.append(inner.value)
        elif inner.kind == "name" and inner.value in scope.constants:
            value = scope.constants[inner.value]
            found += value if isinstance(value, tuple) else [value]
    return found


def text_constants(scope: Scope, node: Node) -> list[str]:
    return [constant for constant in constants_in(scope, node) if isinstance(constant, str)]


def check_date_constants(scope: Scope, nodes: Iterable[Node], date_columns: Collection[str]) -> None:
    """Text that a column of dates is compared with must be a date that can be read in only one way."""
    for node in (inner for outer in nodes for inner in outer.walk()) if date_columns else ():
        if not node.joins(*ORDERINGS, *EQUALITIES):
            continue
        if not any(child.bare.kind == "name" and child.bare.value in date_columns for child in node.children):
            continue
        for text in filter(is_date, text_constants(scope, node)):
            try:
                parse_dates([text], node.text)
            except InputError:
                raise InputError(
                    f"In `{node.text}`, {text!r} is no certain date. Write it as year-month-day: 2024-07-20."
                ) from None
