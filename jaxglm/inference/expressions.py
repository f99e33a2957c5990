"""Functions of the coefficients, written in JAX or as text, and their derivatives."""

import functools
import itertools
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglm.design.coding import CodedTerm
from jaxglm.engine.matrix.placement import computing_on
from jaxglm.errors import InputError, listing, nearest
from jaxglm.formula.syntax import Node, parse
from jaxglm.models.model import Model

_OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
_FUNCTIONS: dict[str, Any] = {"exp": jnp.exp, "log": jnp.log, "sqrt": jnp.sqrt, "plogis": jax.nn.sigmoid}


def _terms(model: Model) -> Iterator[tuple[str, CodedTerm, int]]:
    """Each term of each formula, with the prefix of its names and its formula's first position."""
    coding = model.coding
    for part, own in coding.further.items():
        yield from ((f"{part}:", term, coding.spans[part].start) for term in own.terms)
    yield from (("", term, 0) for term in coding.terms)


def _places(model: Model) -> dict[str, int]:
    """A base level points one past the coefficients, where a zero stands."""
    coding = model.coding
    places = {}
    for prefix, term, _ in _terms(model):
        if len(term.variables) == 1 or term.base_cell is not None:
            cells = itertools.product(*(variable.labels() for variable in term.variables))
            places.update({prefix + ":".join(cell): coding.size for cell in cells})
    return places | {name: i for i, name in enumerate(coding.names)}


class Coefficients(Mapping[str, Any]):
    """What a user's function receives. It takes a name, a list of names, a position or a slice."""

    def __init__(self, model: Model, values: jax.Array) -> None:
        self.model = model
        self.places = _places(model)
        self.vector = values
        self.used: set[int] = set()

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, list | tuple):
            return jnp.stack([self[item] for item in key])
        if not isinstance(key, str):
            self.used.update(np.arange(len(self))[key].ravel().tolist())
            return self.vector[key]
        if key not in self.places:
            raise InputError(f"The model has no coefficient `{key}`. {nearest(key, self)}")
        self.used.add(self.places[key])
        return self.vector[self.places[key]] if self.places[key] < len(self) else jnp.zeros(())

    def __contains__(self, key: object) -> bool:
        return key in self.places

    def __iter__(self) -> Iterator[str]:
        return iter(self.model.coding.names)

    def __len__(self) -> int:
        return self.model.coding.size


def _evaluate(node: Node, values: dict[str, Any], text: str, known: Coefficients) -> Any:
    parts = [_evaluate(child, values, text, known) for child in node.children]
    if node.kind == "constant" and isinstance(node.value, float):
        return jnp.float64(node.value)
    if node.kind == "name":
        return values[node.value] if node.value in values else known[node.value]
    if node.kind == "parens" or node.kind == "prefix" and node.value in "+-":
        return -parts[0] if node.value == "-" else parts[0]
    if node.kind == "chain" and set(node.labels) <= set(_OPERATORS):
        steps = zip(node.labels, parts[1:], strict=True)
        return functools.reduce(lambda left, step: _OPERATORS[str(step[0])](left, step[1]), steps, parts[0])
    if node.calls(*_FUNCTIONS) and len(parts) == 1:
        return _FUNCTIONS[node.value](parts[0])
    raise InputError(f"`{text}` may hold only coefficients, numbers, + - * / ^ and {listing(_FUNCTIONS)}.")


def _from_text(text: str, b: Coefficients) -> list[Any]:
    """Equations are split by commas, semicolons or lines. A term's name alone means all its coefficients."""
    values: dict[str, Any] = {}

    def stand_in(name: str) -> str:
        values[f"b{len(values)}_"] = b[name]
        return f"b{len(values) - 1}_"

    terms = {prefix + term.name: first + term.positions for prefix, term, first in _terms(b.model)}
    if text.strip() in terms and text.strip() not in b:
        return [b[int(i)] for i in terms[text.strip()] if not np.isnan(b.model.estimates.coefficients[i])]
    present = sorted((name for name in b.places if name in text), key=len, reverse=True)
    pattern = rf"`?(?<![\w.\[])({'|'.join(map(re.escape, present)) or '(?!)'})(?![\w.\[])`?"
    plain = re.sub(pattern, lambda match: stand_in(match[1]), text)
    for unknown in re.findall(r"[\w.]+\[[^]]*\]", plain):
        b[unknown]
    results = []
    for equation in filter(str.strip, re.split(r"[,;\n]", plain)):
        try:
            nodes = [parse(side) for side in re.split("==?", equation)]
        except InputError:
            raise InputError(f"Cannot read `{text}`. Write it as in `area[B] = 2 * area[C]`.") from None
        sides = [_evaluate(node, values, text, b) for node in nodes]
        results += [left - right for left, right in itertools.pairwise(sides)] or sides
    return results


def linearise(
    model: Model, function: Callable[[Coefficients], Any] | str | list[str]
) -> tuple[Any, np.ndarray, np.ndarray]:
    """The function's labels if it has any, its values at the estimate, and its Jacobian."""
    texts = (
        [function] if isinstance(function, str) else function if isinstance(function, list | tuple) else None
    )
    if not callable(function) and not (texts and all(isinstance(text, str) for text in texts)):
        raise InputError(f"Give text or a function of the coefficients, not {function!r}.")
    labels = None
    used = set[int]()

    def values(vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        nonlocal labels
        b = Coefficients(model, vector)
        result = (
            function(b) if callable(function) else [v for text in texts or () for v in _from_text(text, b)]
        )
        labels = list(result) if isinstance(result, Mapping) else texts
        leaves = jax.tree.leaves(list(result.values()) if isinstance(result, Mapping) else result)
        flat = jnp.concatenate([jnp.zeros(0), *(jnp.ravel(jnp.asarray(leaf, float)) for leaf in leaves)])
        used.update(b.used)
        return flat, flat

    try:
        with computing_on(model.options.device):
            jacobian, estimate = jax.device_get(
                jax.jacrev(values, has_aux=True)(jnp.asarray(model.estimates.finite))
            )
    except TypeError as error:
        raise InputError(
            f"The function must use jax.numpy on `b[name]`: {str(error).splitlines()[0]}"
        ) from error
    unknown = ~model.estimates.estimable & (
        (jacobian != 0).any(axis=0) | np.isin(np.arange(model.coding.size), list(used))
    )
    if unknown.any():
        names = listing(f"`{model.coding.names[i]}`" for i in np.flatnonzero(unknown))
        raise InputError(
            f"{names} is aliased or infinite, so it has no standard error. Leave it out, or merge levels."
        )
    if not (len(estimate) and np.isfinite(estimate).all() and np.isfinite(jacobian).all()):
        raise InputError(
            "The function has no finite value and slope at the fitted coefficients. Check its domain."
        )
    return labels if labels and len(labels) == len(estimate) else None, estimate, jacobian
