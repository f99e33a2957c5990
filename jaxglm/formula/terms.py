"""A formula's response, terms, offsets and grouping. Formulaic expands the term algebra."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from formulaic.parser import DefaultFormulaParser

from jaxglm.errors import InputError
from jaxglm.formula.syntax import Node, SmoothCall, parse, quote_name

MAX_TERMS = 5_000

Term = tuple[Node, ...]

_COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")


@dataclass(frozen=True)
class Effect:
    """`(slope | group)`, or with `||` if the slope's columns are not `correlated`.

    `name` is lme4's for the group.
    """

    slope: "Formula"
    group: Term
    name: str
    correlated: bool = True

    @property
    def text(self) -> str:
        slope = self.slope.right_side
        slope = f"1 + {slope}" if self.slope.intercept and self.slope.terms else slope
        return f"({slope} {'|' if self.correlated else '||'} {self.name})"


@dataclass(frozen=True)
class Formula:
    """`text` has any `.` written out.

    `offset_argument` is the last of the `offsets`, if the call gave one beside the text.
    """

    text: str
    response: Node | None
    terms: tuple[Term, ...]
    intercept: bool
    offsets: tuple[Node, ...]
    effects: tuple[Effect, ...]
    offset_argument: Node | None = None

    @property
    def groups(self) -> tuple[Term, ...]:
        """The columns of each grouping factor, once."""
        found: dict[frozenset[str], Term] = {}
        for effect in self.effects:
            found.setdefault(term_keys(effect.group), effect.group)
        return tuple(found.values())

    @property
    def has_lone_intercept(self) -> bool:
        return len(self.effects) == 1 and not self.effects[0].slope.terms

    @property
    def variables(self) -> list[Node]:
        return list({node.key: node for term in self.terms for node in term}.values())

    @property
    def exposure(self) -> Node | None:
        """The argument of the first `offset(log(...))`."""
        logs = (offset.bare for offset in self.offsets)
        return next(
            (log.children[0].bare for log in logs if log.calls("log") and len(log.children) == 1), None
        )

    @property
    def right_side(self) -> str:
        pieces = [term_text(term) for term in self.terms] + [
            f"offset({offset.text})" for offset in self.without_offset_argument().offsets
        ]
        pieces += [effect.text for effect in self.effects]
        if not self.intercept:
            pieces.insert(0, "0")
        return " + ".join(pieces) or "1"

    def with_offset(self, offset: Node | None) -> "Formula":
        if offset is None:
            return self
        if offset.key in {other.key for other in self.offsets}:
            raise InputError(
                f"`{offset.text}` is an offset twice, in `offset=` and in the formula. Keep one of them."
            )
        return dataclasses.replace(self, offsets=(*self.offsets, offset), offset_argument=offset)

    def without_offset_argument(self) -> "Formula":
        offsets = tuple(offset for offset in self.offsets if offset is not self.offset_argument)
        return dataclasses.replace(self, offsets=offsets, offset_argument=None)

    def rewritten(self) -> "Formula":
        return dataclasses.replace(
            self, text=f"{self.response.text + ' ' if self.response else ''}~ {self.right_side}"
        )


def term_text(term: Term) -> str:
    return term[0].text if isinstance(term[0], SmoothCall) else ":".join(node.text for node in term)


def term_keys(term: Term) -> frozenset[str]:
    return frozenset(node.key for node in term)


def _check_size(node: Node, count: int) -> None:
    if count > MAX_TERMS:
        raise InputError(
            f"`{node.text[:60]}` expands to more than {MAX_TERMS:,} terms, the limit. Use fewer interactions."
        )


def _terms_of(rendered: str) -> Any:
    return DefaultFormulaParser(include_intercept=False).get_terms(rendered).root if rendered else []


def _is_empty(rendered: str) -> bool:
    return not rendered or "-" in rendered and not _terms_of(rendered)


def _all_crossed(rendered: str) -> str:
    """The one term that holds every variable of some terms."""
    names = {factor.expr for term in _terms_of(rendered) for factor in term.factors}
    return f"({':'.join(sorted(names))})"


def _is_condition(node: Node) -> bool:
    """A bar is R's "or" between conditions. `(age > 50 | policy)` could be a random slope."""
    if node.joins("|", "||"):
        return all(_is_condition(child.bare) for child in node.children)
    return node.joins(*_COMPARISONS, "&", "&&") or node.kind == "prefix" and node.value == "!"


def _holds_open_terms(node: Node) -> bool:
    """Whether a condition reaches over what looks like other terms, as in `zone + age > 50`."""
    if node.joins("+", "-", "*", "/", ":"):
        return True
    return node.kind in ("chain", "prefix") and any(map(_holds_open_terms, node.children))


class _Algebra:
    """Rewrites the right side over placeholders, so that Formulaic never sees a name or a call.

    R drops an interaction that has an empty side, mostly with its other side too. `strict` refuses one.
    """

    def __init__(self, dot: list[Node] | None, strict: bool) -> None:
        self.dot = dot
        self.strict = strict
        self.intercept = True
        self.variables: dict[str, tuple[int, Node]] = {}
        self.offsets: dict[str, Node] = {}
        self.effects: dict[tuple[str, frozenset[str]], Effect] = {}

    def sum(self, node: Node, adding: bool = True, crossed: bool = False) -> tuple[str, int]:
        """Formulaic's text, empty for no terms, and an upper bound on the number of terms."""
        if _is_condition(node) and _holds_open_terms(node):
            raise InputError(
                f"All of `{node.text}` would be one condition. Put the condition in brackets, "
                "as in `zone + (age > 50)`."
            )
        text, count = self._render(node.bare, adding, crossed)
        _check_size(node, count)
        return text, count

    def _render(self, node: Node, adding: bool, crossed: bool) -> tuple[str, int]:
        if node.kind == "constant" and node.value in (0, 1):
            self.intercept = adding == bool(node.value)
            return "", 0
        if node.kind == "prefix" and node.value in "+-":
            inner = self.sum(node.children[0], adding == (node.value == "+"), crossed)
            return inner if node.value == "+" else ("", 0)
        if _is_condition(node) or node.kind == "chain" and set(node.labels) <= {"%%", "%/%"}:
            # The brackets keep it one variable when the terms are written out again.
            return self._placeholder(Node("parens", None, f"({node.text})", (node,))), 1
        if node.calls("offset") or node.joins("|", "||"):
            if crossed:
                raise InputError(
                    f"`{node.text}` cannot be part of an interaction. Add it on its own, with `+`."
                )
            self._special(node, adding)
            return "", 0
        if node.kind == "name" and node.text == ".":
            if self.dot is None:
                raise InputError("`.` stands for the data's other columns, but there is no data here.")
            names = [self._placeholder(column) for column in self.dot]
            return (f"({' + '.join(names)})" if names else ""), len(names)
        if node.kind in ("name", "call"):
            return self._placeholder(node), 1
        if node.joins("^"):
            return self._power(node, adding)
        if node.kind == "chain" and set(node.labels) <= {"+", "-", "*", "/", ":", "%in%"}:
            return self._chain(node, adding, crossed)
        raise InputError(f"`{node.text}` is not a model term. For arithmetic, write `I({node.text})`.")

    def _placeholder(self, node: Node) -> str:
        return f"v{self.variables.setdefault(node.key, (len(self.variables), node))[0]}"

    def _chain(self, node: Node, adding: bool, crossed: bool) -> tuple[str, int]:
        interaction = not node.joins("+", "-")
        crossed = crossed or interaction
        text, count = self.sum(node.children[0], adding, crossed)
        for operator, child in zip(node.labels, node.children[1:], strict=True):
            if child.kind == "constant" and operator not in ("+", "-"):
                raise InputError(
                    f"`{node.text}` is not a model term. For arithmetic, write `I({node.text})`."
                )
            if operator == "%in%" and child.bare.calls("c", "seq"):
                raise InputError(f"Here `%in%` nests terms. To match values, write `I({node.text})`.")
            other, more = self.sum(child, adding != (operator == "-"), crossed)
            if interaction:
                self._check_sides(node, str(operator), text, other)
            if operator == "%in%" and not _is_empty(other):
                other = _all_crossed(other)
                more = 1
            if text and other:
                text = f"{text} {':' if operator == '%in%' else operator} {other}"
                product = count * more
                count = {"+": count + more, "/": count + more, "-": count, "*": count + more + product}.get(
                    str(operator), product
                )
            elif other and operator != "-":
                text = other
                count = more
            _check_size(node, count)
        return (f"({text})" if text else ""), count

    def _check_sides(self, node: Node, operator: str, left: str, right: str) -> None:
        if self.strict:
            refused = _is_empty(left) or _is_empty(right)
        else:  # Formulaic cannot nest in terms that cancel
            refused = operator == "/" and bool(left and right) and _is_empty(left)
        if refused:
            raise InputError(
                f"One side of `{operator}` in `{node.text[:60]}` has no terms. Remove it, or name a column."
            )

    def _power(self, node: Node, adding: bool) -> tuple[str, int]:
        base = node.children[0]
        exponent = node.children[1].bare.value
        if not isinstance(exponent, float) or not exponent.is_integer() or exponent < 1:
            raise InputError(
                f"The power in `{node.text}` must be a whole number from 1 up. For arithmetic, use `I()`."
            )
        text, count = self.sum(base, adding, True)
        order = min(int(exponent), count)
        bound = sum(math.comb(count, k) for k in range(1, min(order, 20) + 1))
        # Formulaic's own `^` forms all count^order products at once.
        return (f"({' * '.join([text] * order)})" if text else ""), bound

    def _special(self, node: Node, adding: bool) -> None:
        if node.kind == "call":
            if len(node.children) != 1 or self.strict and not "object".startswith(node.labels[0] or ""):
                raise InputError(f"`{node.text}` must have one argument, as in `offset(log(t))`.")
            self.offsets[node.children[0].key] = node.children[0]
            if not adding:
                del self.offsets[node.children[0].key]
            return
        if _is_condition(node.children[0]):
            raise InputError(
                f"`({node.text})` has two readings. For a random slope, write `(I({node.children[0].text}) | "
                f'{node.children[-1].text})`, or for "or", `I({node.text})`.'
            )
        slope = _expand(f"~ {node.children[0].text}", None, self.strict)
        if len(node.children) > 2 or slope.offsets or slope.effects or not (slope.terms or slope.intercept):
            raise InputError(
                f"`({node.text})` is no random effect. Write one as `(1 | group)` or `(1 + x | group)`, or "
                f'for "or", `I({node.text})`.'
            )
        for group, name in _groupings(node.children[1], node):
            key = (slope.right_side, term_keys(group))
            self.effects[key] = Effect(slope, group, name, node.joins("|") or not slope.terms)
            if not adding:
                del self.effects[key]


def _groupings(node: Node, effect: Node) -> list[tuple[Term, str]]:
    """The columns and the name of each group. `a/b` is `b:a` and then `a`."""
    node = node.bare
    if node.kind in ("name", "call"):
        return [((node,), node.text)]
    parts = [_groupings(child, effect) for child in node.children] if node.kind == "chain" else []
    if not parts or set(node.labels) not in ({":"}, {"/"}) or any(len(part) > 1 for part in parts):
        raise InputError(
            f"`({effect.text})` cannot group by `{node.text}`. Write a column, `a:b` or `a/b`, and give "
            "crossed groups a term each."
        )

    def crossed(own: list[tuple[Term, str]]) -> tuple[Term, str]:
        names = (f"({name})" if len(columns) > 1 else name for columns, name in own)
        return tuple(column for columns, _ in own for column in columns), ":".join(names)

    singles = [part[0] for part in parts]
    if node.joins(":"):
        return [crossed(singles)]
    found = singles[:1]
    for inner in singles[1:]:
        found.insert(0, crossed([inner, found[0]]))
    return found


def _sides(text: str) -> tuple[Node | None, Node]:
    if not isinstance(text, str):
        raise InputError(
            f'`formula` must be text such as "N ~ zone + offset(log(t))", not {type(text).__name__}.'
        )
    root = parse(text)
    if root.joins("~") and len(root.children) > 2:
        raise InputError("The formula has more than one `~`. Keep one, between the response and the terms.")
    if root.joins("~"):
        return root.children[0], root.children[1]
    return None, root.children[0] if root.kind == "prefix" and root.value == "~" else root


def parse_formula(text: str, columns: Iterable[str] | None = None) -> Formula:
    """`.` stands for those of `columns` that the response does not use.

    With no `columns` the formula may be a saved model's, which must keep the meaning that it had.
    """
    response, right = _sides(text)
    if columns is None or "." not in right.names:
        return _expand(text, None, strict=columns is not None)
    dot = tuple(name for name in columns if response is None or name not in response.names)
    return _expand(text, dot, strict=True).rewritten()


@functools.lru_cache(maxsize=256)
def _expand(text: str, dot: tuple[str, ...] | None, strict: bool) -> Formula:
    response, right = _sides(text)
    columns = None if dot is None else [Node("name", name, quote_name(name)) for name in dot]
    algebra = _Algebra(columns, strict)
    rendered, _ = algebra.sum(right)
    nodes = [node for _, node in algebra.variables.values()]
    expanded = _terms_of(rendered)
    terms = [
        tuple(nodes[i] for i in sorted(int(factor.expr[1:]) for factor in term.factors)) for term in expanded
    ]
    # As in R, the response is no predictor of itself.
    terms = [term for term in sorted(terms, key=len) if response is None or term_keys(term) != {response.key}]
    offsets = tuple(algebra.offsets.values())
    effects = tuple(algebra.effects.values())
    return Formula(parse(text).text, response, tuple(terms), algebra.intercept, offsets, effects)


def with_format_1_nesting(text: str) -> str:
    """In format 1, `a %in% (b + c)` meant `a:(b + c)`. Gives a formula that says so."""
    response, right = _sides(text)
    if "%in%" not in text:
        return text
    crossed = f"{response.text if response else ''} ~ {_crossing_for_nesting(right)}"
    same = parse_formula(crossed).right_side == parse_formula(text).right_side
    return text if same else crossed


def _crossing_for_nesting(node: Node) -> str:
    if node.kind in ("name", "constant", "call"):
        return node.text
    texts = [_crossing_for_nesting(child) for child in node.children]
    if node.kind != "chain":
        return f"({texts[0]})" if node.kind == "parens" else f"{node.value}{texts[0]}"
    symbols = [":" if symbol in ("%in%", ":") else f" {symbol} " for symbol in node.labels]
    return texts[0] + "".join(symbol + text for symbol, text in zip(symbols, texts[1:], strict=True))


def update_formula(old: Formula, change: str) -> Formula:
    """As R's `update`: on each side of `change`, `.` is what stood there. `offset=` stays."""
    response, right = _sides(change)
    kept = "" if old.response is None else old.response.text
    left = kept if response is None or response.text == "." else _replace_dot(response, kept)
    new = parse_formula(f"{left} ~ {_replace_dot(right, old.right_side)}").rewritten()
    return new.with_offset(old.offset_argument)


def _replace_dot(node: Node, old: str) -> str:
    if "." not in node.names:
        return node.text
    if node.kind == "name":
        return f"({old})"
    texts = [_replace_dot(child, old) for child in node.children]
    if node.kind == "chain":
        return texts[0] + "".join(
            f" {operator} {text}" for operator, text in zip(node.labels, texts[1:], strict=True)
        )
    if node.kind == "call":
        texts = [
            f"{quote_name(label)} = {text}" if label else text
            for label, text in zip(node.labels, texts, strict=True)
        ]
    return f"{node.value or ''}({', '.join(texts)})"
