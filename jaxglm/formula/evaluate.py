"""Evaluating an expression on a block of rows, from the fixed list of functions. No Python runs."""

import contextlib
import functools
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxglm.data.columns import Column, Factor, as_column, settle_type
from jaxglm.data.labels import plain
from jaxglm.data.table import Block
from jaxglm.errors import InputError, nearest
from jaxglm.formula import released, unsupported
from jaxglm.formula.arguments import match_arguments
from jaxglm.formula.functions import FUNCTIONS, UNLISTED, Function, function_of
from jaxglm.formula.sample import Sample
from jaxglm.formula.scan import Scan, once
from jaxglm.formula.splines import State
from jaxglm.formula.summed import WEIGHTS, summed
from jaxglm.formula.syntax import Node, SmoothCall
from jaxglm.formula.tabled import Tabled, tabulated, tabulated_surface
from jaxglm.formula.values import Misuse, Value, binary, elementwise, is_column, negation, numbers
from jaxglm.runtime.parts import Parts

T = TypeVar("T")
Repeats = Callable[[Block], np.ndarray | None]
"""How often each row of a block counts."""

_BUILT_IN = {"T": True, "F": False, "pi": np.pi}
# A user's function is tried on a few rows alone, and must give them what it gave among all rows.
_TRIAL_ROWS = 50
_TRIAL_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Scope:
    """What a formula's names mean, and the `states` that its calls learnt. Other names are columns."""

    constants: Mapping[str, Any] = field(default_factory=dict)
    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    states: Mapping[str, State] = field(default_factory=dict)

    def columns(self, nodes: Iterable[Node], learning: bool = True) -> list[str]:
        """The columns that `nodes` read. Once learnt, a summary such as `mean(x)` reads none."""
        found: list[str] = []
        for node in nodes:
            if node.kind == "name":
                if node.value not in self.constants:
                    found.append(node.value)
            elif learning or not self.function(node).summarises:
                found += self.columns(node.children, learning)
        return list(dict.fromkeys(found))

    def function(self, node: Node) -> Function:
        return UNLISTED if node.kind == "call" and node.value in self.functions else function_of(node)

    def varies(self, node: Node) -> bool:
        return bool(self.columns([node], learning=False))

    def extended(
        self, nodes: Iterable[Node], columns: Iterable[str], env: Mapping[str, Any] | None
    ) -> "Scope":
        """Resolve the names in `nodes`. As in R, a column hides a constant of the same name."""
        if env is not None and not isinstance(env, Mapping):
            raise InputError(f"`env` must be a dict of constants and functions, not {type(env).__name__}.")
        constants = dict(self.constants)
        functions = dict(self.functions)
        env = {**_BUILT_IN, **(env or {})}
        columns = set(columns)
        for node in (inner for outer in nodes for inner in outer.walk()):
            if node.kind == "name" and node.value not in columns and node.value in env:
                constants.setdefault(node.value, _constant(node.value, env[node.value]))
            elif node.kind == "call" and callable(env.get(node.value)):
                functions.setdefault(node.value, env[node.value])
            elif node.kind == "call" and node.value not in FUNCTIONS and node.value not in functions:
                if advice := unsupported.CALLS.get(node.value):
                    raise InputError(f"`{node.value}()` is not supported, in `{node.text}`. {advice}")
                hint = nearest(node.value, FUNCTIONS)
                raise InputError(
                    f"`{node.text}` calls the unknown function `{node.value}`. {hint} Pass your own in `env`."
                )
        return Scope(constants, functions, self.states)

    def learnt(self, nodes: Iterable[Node], blocks: Parts[Block], repeats: Repeats = once) -> "Scope":
        """With a state for every call that depends on all rows. Inner calls learn first."""
        scope = self
        for node in (inner for outer in nodes for inner in outer.walk()):
            if node.kind != "call" or node.key in scope.states:
                continue
            if node.value in scope.functions:
                blocks.gather(functools.partial(_check_row_by_row, scope, node))
            elif (state := scope._learnt_state(node, blocks, repeats)) is not None:  # noqa: SLF001
                scope = replace(scope, states={**scope.states, node.key: state})
        return scope

    def awaits_rows(self, node: Node) -> bool:
        """Whether the call has yet to learn from the fitted rows."""
        return self.function(node).learn_last is not None and node.key not in self.states

    def inputs(self, node: Node) -> list[Node]:
        return [child for child in node.children if self.varies(child)]

    def learnt_last(self, node: Node, sample: Sample, scan: Callable[[Node], Scan]) -> "Scope":
        """With the state of a call that `awaits_rows`. `scan` reads one of its inputs on them."""
        learn = self.function(node).learn_last
        assert learn is not None
        if not self.inputs(node):
            raise InputError(f"`{node.text}` needs a column as its first argument.")
        constants = Evaluator(self, Block(pd.RangeIndex(0), {}))
        crossed = node.crossed if isinstance(node, SmoothCall) else ()
        call = Node(
            "call", node.value, node.text, node.children + crossed, node.labels + (None,) * len(crossed)
        )
        arguments = [scan(child) if self.varies(child) else constants.value(child) for child in call.children]
        with _blaming(node):
            for label, argument in zip(call.labels, arguments, strict=True):
                if label not in (None, "x") and isinstance(argument, Scan):
                    raise Misuse(
                        f"`{label}` must be a constant, but it reads a column; give its value in `env`"
                    )
            state = _call(functools.partial(learn, sample, node.text), call, arguments)
            if state.get("bs") == "re" and len(self.inputs(node)) > 1:
                raise Misuse('write out bs = "re" in the formula')
        return replace(self, states={**self.states, node.key: state})

    def without_states(self, keys: Container[str]) -> "Scope":
        return replace(self, states={key: state for key, state in self.states.items() if key not in keys})

    def _learnt_state(self, node: Node, blocks: Parts[Block], repeats: Repeats) -> State | None:
        function = FUNCTIONS[node.value]
        if function.review is not None:
            return self._state_of(functools.partial(function.review, node), node, blocks, repeats) or None
        return None if function.learn is None else self._state_of(function.learn, node, blocks, repeats)

    def _state_of(
        self, learn: Callable[..., State], node: Node, blocks: Parts[Block], repeats: Repeats
    ) -> State:
        if not any(map(self.varies, node.children)):
            raise InputError(f"`{node.text}` needs a column as its first argument.")
        constants = Evaluator(self, Block(pd.RangeIndex(0), {}))
        arguments = [
            Scan(blocks, functools.partial(_value_in, self, child), repeats)
            if self.varies(child)
            else constants.value(child)
            for child in node.children
        ]
        columns = sum(isinstance(item, Scan) for item in arguments)
        with _blaming(node):
            if columns > 1 and not self.function(node).takes_many_columns:
                raise Misuse("it takes one column, and constants after it")
            return _call(learn, node, arguments)


def _constant(name: str, value: Any) -> Value:
    value = plain(value)
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Mapping):
        return tuple((_constant(name, key), _constant(name, item)) for key, item in value.items())
    if isinstance(value, list | tuple | range | set | frozenset | pd.Series | pd.Index) or hasattr(
        value, "ndim"
    ):
        return tuple(_constant(name, item) for item in value) if getattr(value, "ndim", 1) else float(value)
    raise InputError(f"`env[{name!r}]` must be a number, text or a list of them, not {type(value).__name__}.")


@contextlib.contextmanager
def _blaming(node: Node) -> Iterator[None]:
    try:
        yield
    except Misuse as error:
        raise InputError(f"In `{node.text}`, {error}.") from None


def _call(
    function: Callable[..., T],
    node: Node,
    arguments: list[Value],
    replaced: State | None = None,
    drop_names: bool = False,
) -> T:
    bound = match_arguments(function, node, arguments, drop_names)
    bound.arguments.update(replaced or {})
    try:
        return function(*bound.args, **bound.kwargs)
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise Misuse(f"an argument is of the wrong kind ({error})") from error


@dataclass
class Evaluator:
    """`beyond` marks, for each call that can extrapolate, the rows where it does."""

    scope: Scope
    block: Block
    known: dict[str, Value] = field(default_factory=dict)
    beyond: dict[str, np.ndarray] = field(default_factory=dict)

    def _compact(self, node: Node) -> Value:
        if node.key not in self.known:
            with _blaming(node), np.errstate(all="ignore"):
                self.known[node.key] = self._compute(node)
        return self.known[node.key]

    def value(self, node: Node) -> Value:
        value = self._compact(node)
        return np.asarray(value) if isinstance(value, Tabled) else value

    def variable(self, node: Node) -> Column | Tabled:
        """As `column`, but a basis may stay in its compact form."""
        value = self._compact(node)
        return value if isinstance(value, Tabled) else self.column(node)

    def column(self, node: Node) -> Column:
        value = self.value(node)
        if not is_column(value):
            raise InputError(
                f"`{node.text}` is a constant, where a column is needed. Put its values in the data."
            )
        return value[:, 0] if getattr(value, "ndim", 1) == 2 and value.shape[1] == 1 else value

    def numbers(self, node: Node) -> np.ndarray:
        value = self.value(node)
        with _blaming(node):
            if is_column(value) or isinstance(value, tuple):
                return numbers(self.column(node))
            return np.full(len(self.block), numbers(value))

    def _compute(self, node: Node) -> Value:
        if node.kind == "constant":
            return node.value
        if node.kind == "name":
            return (
                self.scope.constants[node.value]
                if node.value in self.scope.constants
                else self.block[node.value]
            )
        if node.kind == "call":
            return self._apply(node)
        values = [self.value(child) for child in node.children]
        if node.kind == "prefix":
            return (
                negation(values[0])
                if node.value == "!"
                else elementwise(np.negative if node.value == "-" else np.positive, values[0])
            )
        result = values[0]
        for symbol, value in zip(node.labels, values[1:], strict=True):
            result = binary(str(symbol), result, value)
        return result

    def _apply(self, node: Node) -> Value:
        if node.value in self.scope.functions:
            return _call_users(
                self.scope.functions[node.value], node, [self.value(child) for child in node.children]
            )
        function = FUNCTIONS[node.value]
        if self.scope.awaits_rows(node):
            raise Misuse("it must be a term of the formula, and cannot stand inside another expression")
        if function.learn is None and function.learn_last is None:
            arguments = [self.value(child) for child in node.children]
            replaced = self.scope.states.get(node.key)
            if replaced == released.AS_IN_FORMAT_1:
                return _call(released.MEANINGS[node.value], node, arguments)
            return _call(function.apply, node, arguments, replaced, function.drops_names)
        state = self.scope.states[node.key]
        columns = (
            [self.value(child) for child in node.children if self.scope.varies(child)]
            if not function.summarises
            else []
        )
        if function.is_basis and any(getattr(column, "ndim", 1) > 1 for column in columns):
            raise Misuse("one column is needed, not a matrix")
        if function.extrapolates is not None:
            self.beyond[node.text] = function.extrapolates(state, numbers(columns[0]))
        if state.get("bs") in ("re", "mrf"):
            return function.apply(state, *columns)
        if function.is_basis and len(columns) == 2:
            return tabulated_surface(functools.partial(function.apply, state), *map(numbers, columns))
        if function.is_basis and len(columns) == 1:
            x = columns[0] if isinstance(columns[0], np.ndarray) else numbers(columns[0])
            basis = functools.partial(function.apply, state)
            return summed(basis, state, x) if WEIGHTS in state else tabulated(basis, x)
        return function.apply(state, *columns)


def _value_in(scope: Scope, node: Node, block: Block) -> Value:
    return Evaluator(scope, block).value(node)


def _plain_array(value: Value) -> Any:
    if isinstance(value, Factor):
        if value.kind == "logical" and (value.codes >= 0).all():
            return value.codes.astype(bool)
        return pd.Series([*value.labels, None], dtype=object).to_numpy().take(value.codes)
    # A copy, so that the function cannot write to the table; as float, so that powers cannot overflow.
    return value.astype(float) if isinstance(value, np.ndarray) else value


def _call_users(function: Callable[..., Any], node: Node, arguments: list[Value]) -> Value:
    pairs = list(zip(node.labels, map(_plain_array, arguments), strict=True))
    try:
        result = function(
            *(value for label, value in pairs if label is None), **{k: v for k, v in pairs if k}
        )
    except Exception as error:
        raise InputError(f"`{node.text}` failed in your function: {error!r}.") from error
    rows = next((len(value) for value in arguments if is_column(value)), None)
    if rows is None:
        return _constant(node.value, result)
    if np.ndim(result) == 0 or len(result) != rows:
        raise Misuse("your function must give one value for each row")
    if np.ndim(result) == 2:
        return np.asarray(result, float)
    return as_column(
        settle_type(pd.Series(result if hasattr(result, "isna") else np.asarray(result))), node.text
    )


def _check_row_by_row(scope: Scope, node: Node, block: Block) -> None:
    """A function that looks across rows would code each block, and each later prediction, differently."""
    whole = Evaluator(scope, block).value(node)
    for rows in (
        (slice(0, 1), slice(len(block) // 2, len(block) // 2 + _TRIAL_ROWS)) if is_column(whole) else ()
    ):
        piece = Block(
            block.index[rows], {}, {name: block[name][rows] for name in scope.columns([node], False)}
        )
        alone = _plain_array(Evaluator(scope, piece).value(node))
        together = _plain_array(whole[rows])
        if alone.dtype.kind == together.dtype.kind == "f":
            same = alone.shape == together.shape and np.allclose(
                alone, together, rtol=_TRIAL_TOLERANCE, atol=0, equal_nan=True
            )
        else:
            same = np.array_equal(alone, together)
        if not same:
            raise InputError(
                f"`{node.text}` gives a row a value that depends on the other rows, "
                "so predictions would drift. "
                "Make the function work row by row, or use `scale`, `poly`, `cut` or `mean`."
            )
