"""A policy's columns in SQL, and the arithmetic that a formula does with them."""

from collections.abc import Collection
from dataclasses import dataclass

from jaxglm.actuarial.tariff.sql_dialect import Dialect, column
from jaxglm.actuarial.tariff.sql_maths import log
from jaxglm.errors import InputError, is_number
from jaxglm.formula.syntax import Node, parse

_ARITHMETIC = {"+", "-", "*", "/"}


def cannot_express(title: str) -> InputError:
    return InputError(
        f"SQL cannot express `{title}`: `to_sql` computes only +, -, * and / of columns, and their log in an "
        "offset. Make it a column of the data, and use that column in the formula."
    )


@dataclass(frozen=True)
class Columns:
    """The `names` of the raw columns tell the expression `a / b` from a column of that name."""

    dialect: Dialect
    names: Collection[str]

    def source(self, title: str) -> str:
        """What a rate table calls a column."""
        if title in self.names:
            return column(title)
        try:
            node = parse(title)
        except InputError:
            return column(title)
        is_computed = node.kind != "name" and (not node.names or any(n in self.names for n in node.names))
        # A log may differ in its last digit, which would move a policy on an edge into the next band.
        if is_computed and any(inner.calls("log") for inner in node.walk()):
            raise cannot_express(title)
        return self.number(node) if is_computed else column(title)

    def amount(self, source: str) -> str:
        """NULL unless it is a finite number from 0."""
        amount = self.dialect.as_number(source)
        is_finite = f"{amount.value} < {self.dialect.number(float('inf'))}"
        return f"CASE WHEN {amount.is_valid} AND {amount.value} >= 0 AND {is_finite} THEN {amount.value} END"

    def can_compute(self, node: Node) -> bool:
        """A name that is no column is a constant of the formula's environment."""
        return all(
            inner.kind == "parens"
            or (inner.kind == "name" and inner.value in self.names)
            or (inner.kind == "constant" and is_number(inner.value))
            or (inner.kind == "prefix" and inner.value in _ARITHMETIC)
            or (inner.kind == "chain" and set(inner.labels) <= _ARITHMETIC)
            or (inner.calls("I", "log") and len(inner.children) == 1)
            for inner in node.walk()
        )

    def number(self, node: Node) -> str:
        if not self.can_compute(node):
            raise cannot_express(node.title)
        node = node.bare
        if node.kind == "name":
            return self.dialect.as_number(column(node.value)).or_null
        if not node.children:
            return self.dialect.number(node.value)
        result, *others = map(self.number, node.children)
        if node.kind == "prefix":
            return f"({node.value} {result})"
        if node.kind == "call":
            return log(self.dialect, result) if node.calls("log") else result
        for operator, other in zip(node.labels, others, strict=True):
            # PostgreSQL stops the whole query at a division by zero.
            operand = f"NULLIF({other}, 0)" if operator == "/" else other
            result = f"({result} {operator} {operand})"
        return result
