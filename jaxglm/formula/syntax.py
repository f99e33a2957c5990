"""R's expression syntax, as a tree. Nothing here evaluates anything."""

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, NoReturn

from jaxglm.errors import InputError
from jaxglm.formula import unsupported

MAX_LENGTH = 100_000
MAX_NESTING = 60

_TOKEN = re.compile(
    r"""(?P<space>\s+|\#[^\n]*)
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?L?)
    |(?P<name>(?:(?:splines|stats|base)::)?(?:[^\W\d]|\.)[\w.\u0300-\u036f]*)
    |(?P<quoted>`[^`]+`)
    |(?P<text>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    |(?P<operator>%[^%\s]*%|\|>|::|\*\*|<=|>=|==|!=|&&|\|\||[-+*/^:~<>!&|(),=])""",
    re.VERBOSE,
)
_BINDING = {
    "~": 1,
    "|": 2,
    "||": 2,
    "&": 3,
    "&&": 3,
    "+": 6,
    "-": 6,
    "*": 7,
    "/": 7,
    ":": 9,
    "^": 11,
    **dict.fromkeys(["<", ">", "<=", ">=", "==", "!="], 5),
    **dict.fromkeys(["%%", "%/%", "%in%"], 8),
}
_PREFIX_BINDING = {"~": 1, "!": 4, "+": 10, "-": 10}
_CONSTANTS = {
    "TRUE": True,
    "FALSE": False,
    "True": True,
    "False": False,
    "Inf": float("inf"),
    "NA": None,
    "NULL": None,
}
_CONTRAST = re.compile(r"(?:stats::)?contr\.\w+|treatment|SAS|sum|helmert|poly")
_ESCAPES = {"n": "\n", "t": "\t"}


@dataclass(frozen=True, eq=False)
class Node:
    """`value` is the constant, name, function or prefix operator.

    A chain is operands of one precedence with its `labels` as the operators between them, so a long
    sum is not a deep tree. In a call, `labels` are the arguments' names.
    """

    kind: Literal["constant", "name", "call", "prefix", "chain", "parens"]
    value: Any
    text: str
    children: tuple["Node", ...] = ()
    labels: tuple[str | None, ...] = ()

    @functools.cached_property
    def key(self) -> str:
        """The same for two expressions that differ only in spacing or quotes."""
        keys = [child.key for child in self.children]
        if self.kind == "constant":
            return repr(self.value)
        if self.kind == "name":
            return f"`{self.value}`"
        if self.kind == "chain":
            return keys[0] + "".join(
                f"{operator}{key}" for operator, key in zip(self.labels, keys[1:], strict=True)
            )
        if self.kind == "call":
            keys = [f"{label}={key}" if label else key for label, key in zip(self.labels, keys, strict=True)]
        return f"{self.value or ''}({','.join(keys)})"

    @property
    def bare(self) -> "Node":
        return self.children[0].bare if self.kind == "parens" else self

    @property
    def title(self) -> str:
        return str(self.value) if self.kind == "name" else self.text

    def calls(self, *functions: str) -> bool:
        return self.kind == "call" and self.value in functions

    def joins(self, *operators: str) -> bool:
        return self.kind == "chain" and self.labels[0] in operators

    def walk(self) -> Iterator["Node"]:
        """Every node, children first."""
        for child in self.children:
            yield from child.walk()
        yield self

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(node.value for node in self.walk() if node.kind == "name"))


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothCall(Node):
    """A smooth's call as it is `written`, less the arguments that are variables of its term: `by`, and the
    columns that a random effect's first is `crossed` with.
    """

    written: Node
    crossed: tuple[Node, ...]
    by: Node | None

    @functools.cached_property
    def key(self) -> str:
        return self.written.key


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def quote_name(name: str) -> str:
    token = _TOKEN.fullmatch(name)
    return name if token and token.lastgroup == "name" and name not in {*_CONSTANTS, "."} else f"`{name}`"


class _Parser:
    def __init__(self, source: str) -> None:
        self.source = source
        self.position = 0
        self.depth = 0
        self.tokens: list[_Token] = []
        start = 0
        while start < len(source):
            match = _TOKEN.match(source, start)
            if match is None:
                character = source[start]
                self.refuse_unsupported(character, start)
                self.fail(
                    "this quote is never closed" if character in "`'\"" else f"unexpected {character!r}",
                    start,
                )
            if match.lastgroup == "operator":
                self.refuse_unsupported(match.group(), start)
            if match.lastgroup != "space":
                self.tokens.append(_Token(str(match.lastgroup), match.group(), start))
            start = match.end()
        self.tokens.append(_Token("end", "", len(source)))

    def fail(self, problem: str, start: int) -> NoReturn:
        first = max(0, start - 50)
        excerpt = re.sub(r"\s", " ", self.source[first : start + 30])
        raise InputError(
            f"Syntax error at character {start + 1} of the formula: "
            f"{problem}.\n  {excerpt}\n  {' ' * (start - first)}^"
        )

    def refuse_unsupported(self, symbol: str, start: int) -> None:
        is_unknown = len(symbol) > 1 and symbol[0] == "%" and symbol not in _BINDING
        if symbol in unsupported.SYMBOLS or is_unknown:
            advice = unsupported.SYMBOLS.get(symbol, unsupported.OTHER_OPERATOR)
            self.fail(f"`{symbol}` is not supported. {advice.removesuffix('.')}", start)

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.tokens[self.position]
        found = "the formula ends" if token.kind == "end" else f"found `{token.text}`"
        self.fail(f"expected {wanted}, but {found}", token.start)

    def operator(self, ahead: int = 0) -> str:
        token = self.tokens[min(self.position + ahead, len(self.tokens) - 1)]
        return token.text.replace("**", "^") if token.kind == "operator" else ""

    def accept(self, operator: str) -> bool:
        found = self.operator() == operator
        self.position += found
        return found

    def text_from(self, first: int) -> str:
        tokens = self.tokens[first : self.position]
        gaps = [False] + [b.start > a.start + len(a.text) for a, b in zip(tokens, tokens[1:], strict=False)]
        return "".join(" " * gap + token.text for gap, token in zip(gaps, tokens, strict=True))

    def expression(self, weakest: int = 0) -> Node:
        self.depth += 1
        if self.depth > 2 * MAX_NESTING:
            self.fail(
                f"it nests more than {MAX_NESTING} deep; compute a column first",
                self.tokens[self.position].start,
            )
        first = self.position
        node = self.operand()
        while (binding := _BINDING.get(self.operator(), 0)) > weakest:
            children = [node]
            operators = []
            while _BINDING.get(self.operator()) == binding:
                operators.append(self.operator())
                self.position += 1
                children.append(self.expression(binding - (operators[-1] == "^")))
            node = Node("chain", None, self.text_from(first), tuple(children), tuple(operators))
        self.depth -= 1
        return node

    def operand(self) -> Node:
        first = self.position
        token = self.tokens[self.position]
        operator = self.operator()
        if token.kind == "end" or operator and operator not in {*_PREFIX_BINDING, "("}:
            self.unexpected("a column, a number or a call")
        self.position += 1
        if operator == "(":
            inner = self.expression()
            if not self.accept(")"):
                self.unexpected("`)`")
            return Node("parens", None, self.text_from(first), (inner,))
        if operator:
            inner = self.expression(_PREFIX_BINDING[operator])
            return Node("prefix", operator, self.text_from(first), (inner,))
        if token.kind == "number":
            return Node("constant", float(token.text.rstrip("L")), token.text)
        if token.kind == "text":
            return Node("constant", _unescape(token.text), token.text)
        if token.kind == "name" and self.accept("("):
            if token.text in unsupported.KEYWORDS:
                advice = unsupported.KEYWORDS[token.text].removesuffix(".")
                self.fail(f"`{token.text}` is not supported. {advice}", token.start)
            return self.call(first, re.sub(r"^(\w+::|np\.|numpy\.)", "", token.text))
        if token.text in _CONSTANTS:
            return Node("constant", _CONSTANTS[token.text], token.text)
        return Node("name", token.text.strip("`"), token.text)

    def contrast_argument(self) -> Node:
        """In `C(f, sum)` the name is no column, and `C(f, , 1)` leaves it out."""
        if self.operator() == ",":
            return Node("constant", None, "")
        node = self.expression()
        if node.kind == "name" and _CONTRAST.fullmatch(node.text):
            return Node("constant", node.text.removeprefix("stats::"), node.text)
        return node

    def call(self, first: int, function: str) -> Node:
        arguments: list[Node] = []
        labels: list[str | None] = []
        while not self.accept(")"):
            if arguments and not self.accept(","):
                self.unexpected("`,` or `)`")
            token = self.tokens[self.position]
            named = self.operator(1) == "=" and not self.operator()
            self.position += 2 * named
            labels.append(
                (_unescape(token.text) if token.kind == "text" else token.text.strip("`")) if named else None
            )
            is_contrast = function == "C" and bool(arguments) and "contr".startswith(labels[-1] or "")
            arguments.append(self.contrast_argument() if is_contrast else self.expression())
        return Node("call", function, self.text_from(first), tuple(arguments), tuple(labels))


def _unescape(quoted: str) -> str:
    return re.sub(r"\\(.)", lambda match: _ESCAPES.get(match[1], match[1]), quoted[1:-1])


@functools.lru_cache(maxsize=256)
def parse(source: str) -> Node:
    if len(source) > MAX_LENGTH:
        raise InputError(
            f"The formula has {len(source):,} characters; the limit is {MAX_LENGTH:,}. "
            "Use `.` for many columns."
        )
    parser = _Parser(source)
    node = parser.expression()
    if parser.tokens[parser.position].kind != "end":
        parser.unexpected("an operator such as `+` (put a name with spaces in backquotes)")
    return node
