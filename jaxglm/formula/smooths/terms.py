"""A smooth as a term. What it is multiplied by becomes a variable beside it, as in an interaction."""

import dataclasses
from collections.abc import Container

from jaxglm.errors import InputError
from jaxglm.formula.syntax import Node, SmoothCall
from jaxglm.formula.terms import Formula, Term, term_text

SMOOTHS = ("s", "te", "ti")


def _is_random(node: Node) -> bool:
    return any(
        label == "bs" and child.value == "re" for label, child in zip(node.labels, node.children, strict=True)
    )


def _as_term(node: Node) -> Term:
    arguments = list(zip(node.labels, node.children, strict=True))
    inputs = [child for label, child in arguments if label is None]
    by = [child for label, child in arguments if label == "by"]
    if len(by) > 1 or len({child.key for child in inputs}) < len(inputs):
        raise InputError(f"`{node.text}` has an argument twice. Keep one.")
    # A random effect of several columns is that of their interaction.
    crossed = inputs[1:] if _is_random(node) else []
    own = [(label, child) for label, child in arguments if label != "by" and child not in crossed]
    call = SmoothCall(
        kind="call",
        value=node.value,
        text=node.text,
        children=tuple(child for _, child in own),
        labels=tuple(label for label, _ in own),
        written=node,
        crossed=tuple(crossed),
        by=by[0] if by else None,
    )
    return (call, *crossed, *by)


def with_smooth_terms(formula: Formula, users_functions: Container[str]) -> Formula:
    def is_smooth(node: Node) -> bool:
        return node.calls(*SMOOTHS) and node.value not in users_functions

    terms = []
    for term in formula.terms:
        if isinstance(term[0], SmoothCall) or not any(map(is_smooth, term)):
            terms.append(term)
        elif len(term) == 1:
            terms.append(_as_term(term[0]))
        else:
            raise InputError(
                f"A smooth cannot be part of an interaction, as in `{term_text(term)}`. For a curve in each "
                "level, write `f + s(x, by = f)`, and for a surface `te(x, z)`."
            )
    return formula if terms == list(formula.terms) else dataclasses.replace(formula, terms=tuple(terms))
