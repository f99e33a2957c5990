"""What a few calls meant in a model saved in format 1, before they were given R's meaning."""

from collections.abc import Callable, Container, Iterable
from typing import Any

import numpy as np

from jaxglm.formula.splines import State
from jaxglm.formula.syntax import Node
from jaxglm.formula.values import Value, elementwise, sequence

AS_IN_FORMAT_1: State = {"meaning": "format 1"}
"""The state of such a call. It is saved with the others, so the meaning lasts in any later format."""


def _round(x: Value, digits: Value = 0) -> Value:
    return elementwise(lambda x: np.round(x, int(digits)), x)


def _seq(from_: Any = 1.0, to: Any = None, by: Any = None, length_out: Any = None) -> tuple[float, ...]:
    if length_out is None:
        return sequence(from_, to, by)
    return sequence(from_, to, by if to is None else None, int(length_out))


def _cbind(first: Value, *others: Value, **named: Value) -> np.ndarray:
    """The named columns came last."""
    return elementwise(lambda *x: np.column_stack(np.broadcast_arrays(*x)), first, *others, *named.values())


MEANINGS: dict[str, Callable[..., Value]] = {"round": _round, "seq": _seq, "cbind": _cbind}


def format_1_states(nodes: Iterable[Node], own_functions: Container[str]) -> dict[str, State]:
    return {
        node.key: AS_IN_FORMAT_1
        for outer in nodes
        for node in outer.walk()
        if node.calls(*MEANINGS) and node.value not in own_functions and _may_differ(node)
    }


def _may_differ(node: Node) -> bool:
    if node.calls("round"):
        return len(node.children) > 1
    return any(node.labels) or node.calls("seq") and len(node.children) > 3
