"""Matching a call's arguments to a function's parameters, by R's rules."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

from jaxglm.formula.syntax import Node
from jaxglm.formula.values import Misuse, Value

_signature = functools.lru_cache(maxsize=256)(inspect.signature)


def _spelling(name: str) -> str:
    """R's `length.out` and `from` are `length_out` and `from_` in Python."""
    return name.rstrip("_").replace("_", ".")


def _parameters_of_labels(labels: Sequence[str], signature: inspect.Signature) -> dict[str, str]:
    """Whole names are matched first, and then the starts of those that are left."""
    parameters = signature.parameters.values()
    kinds = {parameter.kind for parameter in parameters}
    nameable = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    by_spelling = {_spelling(parameter.name): parameter.name for parameter in nameable}
    found = {label: by_spelling[_spelling(label)] for label in labels if _spelling(label) in by_spelling}
    # A name that comes after R's `...` must be written out.
    left = [
        parameter.name
        for parameter in nameable
        if parameter.name not in found.values()
        and not (parameter.kind is parameter.KEYWORD_ONLY and inspect.Parameter.VAR_POSITIONAL in kinds)
    ]
    for label in (label for label in labels if label not in found):
        started = [name for name in left if _spelling(name).startswith(label.replace("_", "."))]
        if len(started) > 1:
            choices = " or ".join(f"`{_spelling(name)}`" for name in started)
            raise Misuse(f"`{label}` could be {choices}; write it out")
        if not started and inspect.Parameter.VAR_KEYWORD not in kinds:
            raise Misuse(f"the argument `{label}` is not supported; it takes {_listed(signature)}")
        found[label] = started[0] if started else label
    if len(set(found.values())) < len(labels):
        raise Misuse("an argument is named twice")
    return found


def _listed(signature: inspect.Signature) -> str:
    return ", ".join(
        "..." if parameter.kind is parameter.VAR_POSITIONAL else _spelling(name)
        for name, parameter in signature.parameters.items()
        if parameter.kind is not parameter.VAR_KEYWORD
    )


def match_arguments(
    function: Callable[..., Any], node: Node, values: Sequence[Value], drop_names: bool = False
) -> inspect.BoundArguments:
    """`values` are those of the call's arguments. With `drop_names`, only their order counts."""
    signature = _signature(function)
    labels = [None] * len(values) if drop_names else node.labels
    names = _parameters_of_labels([label for label in labels if label is not None], signature)
    places = {names[label]: place for place, label in enumerate(labels) if label is not None}
    unnamed = [place for place, label in enumerate(labels) if label is None]
    # The arguments without a name fill the gaps in order, and any more are R's `...`.
    leading = []
    has_gap = False
    for name, parameter in signature.parameters.items():
        if parameter.kind not in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            break
        if name not in places and unnamed:
            places[name] = unnamed.pop(0)
        has_gap = has_gap or name not in places
        if not has_gap:
            leading.append(name)
    given = {name: values[place] for name, place in places.items()}
    for name, place in places.items():
        takes_vector = name in signature.parameters and isinstance(signature.parameters[name].default, tuple)
        if takes_vector and node.children[place].bare.text == "NULL":  # elsewhere it is one with NA
            given[name] = ()
    positional = [given.pop(name) for name in leading] + [values[place] for place in unnamed]
    try:
        return signature.bind(*positional, **given)
    except TypeError as error:
        raise Misuse(f"the arguments do not fit ({error}); it takes {_listed(signature)}") from None
