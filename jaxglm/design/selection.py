"""Which of a table's rows a fit takes, and how often: `subset=` and `freq_weights=`."""

from dataclasses import dataclass

import numpy as np

from jaxglm.data.columns import Factor, is_missing
from jaxglm.data.table import Block, Table
from jaxglm.design.roles import column_node
from jaxglm.errors import InputError
from jaxglm.formula.evaluate import Evaluator, Scope
from jaxglm.formula.syntax import Node, parse
from jaxglm.formula.values import is_column

MOST_REPEATS = 2**53
"""Beyond it, a float no longer holds every whole number."""


def expression_for(table: Table, text: object, argument: str) -> Node | None:
    """A column by its name, or else an expression in the formula language."""
    if text is None:
        return None
    if not isinstance(text, str):
        raise InputError(
            f"`{argument}` must be a column's name or an expression, as text, not a {type(text).__name__}. "
            "Put the values in the data, and name that column."
        )
    if text in table.names:
        return column_node(text)
    try:
        node = parse(text)
    except InputError as error:
        raise InputError(f"`{argument}` is neither a column nor an expression. {error}") from None
    if node.joins("~") or node.value == "~" and node.kind == "prefix":
        raise InputError(f"`{argument}` takes an expression, not the formula `{text}`. Leave the `~` out.")
    return (
        node.children[0]
        if argument == "offset" and node.calls("offset") and len(node.children) == 1
        else node
    )


def is_count(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (values <= MOST_REPEATS) & (values == np.floor(values))


@dataclass(frozen=True)
class Selection:
    """`frequencies` is the column that says how often each row counts."""

    subset: Node | None = None
    frequencies: Node | None = None

    @staticmethod
    def resolve(table: Table, subset: object, freq_weights: object) -> "Selection":
        if freq_weights is not None and not isinstance(freq_weights, str):
            raise InputError(
                f"`freq_weights` must name a column of the data, not be a {type(freq_weights).__name__}."
            )
        frequencies = None if freq_weights is None else column_node(*table.require([freq_weights]))
        return Selection(expression_for(table, subset, "subset"), frequencies)

    @property
    def nodes(self) -> list[Node]:
        return [node for node in (self.frequencies, self.subset) if node is not None]

    def condition(self, evaluator: Evaluator) -> tuple[np.ndarray, np.ndarray]:
        """The rows where the subset's condition is false, and those where it is missing."""
        assert self.subset is not None
        value = evaluator.value(self.subset)
        if isinstance(value, Factor) and value.kind == "logical":
            return ~value.lookup(np.array(value.labels, bool), True), is_missing(value)
        if is_column(value) and (missing := is_missing(value)).all():  # such a block shows no type
            return ~missing, missing
        raise InputError(
            f"`subset` must be a condition that is true or false in each row, and `{self.subset.text}` is "
            "not. Compare a column with a value, as in `claims > 0`."
        )

    def repeats(self, block: Block) -> np.ndarray | None:
        """0 for what is no count, which the block's frame refuses or drops."""
        if self.frequencies is None:
            return None
        counts = Evaluator(Scope(), block).numbers(self.frequencies)
        return np.where(is_count(counts), counts, 0).astype(np.int64)


ALL_ROWS = Selection()
