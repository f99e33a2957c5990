"""Results that read well in a terminal and in a notebook."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real

import pandas as pd

_WIDTH = 100
_LEAST_PVALUE = 2e-16
_LARGEST_IN_FULL = 1e12


def format_number(value: object, digits: int = 5) -> str:
    if isinstance(value, bool) or not isinstance(value, Real):
        return str(value)
    if isinstance(value, Integral):
        return f"{int(value):,}"
    number = float(value)
    if number != number:
        return "NaN"
    if 10 ** (digits - 1) <= abs(number) < _LARGEST_IN_FULL:
        return f"{number:,.{0 if number.is_integer() else 1}f}"
    return f"{number:.{digits}g}"


def pvalue_text(value: float) -> str:
    return f"<{_LEAST_PVALUE}" if value < _LEAST_PVALUE else format_number(value, 3)


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    return table.apply(
        lambda column: column.astype(object).map(pvalue_text if column.name == "pvalue" else format_number)
    )


def table_html(table: pd.DataFrame) -> str:
    """With every label escaped, and never shortened."""
    with pd.option_context("display.max_colwidth", None):
        return _as_text(table).to_html(escape=True, border=0, classes="tex2jax_ignore mathjax_ignore")


@dataclass(frozen=True)
class Document:
    """A title, named facts, tables under their headings, and closing sentences."""

    title: str
    facts: Sequence[tuple[str, str]] = ()
    tables: Sequence[tuple[str, pd.DataFrame]] = ()
    notes: Sequence[str] = ()

    def text(self) -> str:
        width = max((len(name) for name, _ in self.facts), default=0) + 2
        parts = ["\n".join([self.title, *(f"{name + ':':<{width}}{value}" for name, value in self.facts)])]
        with pd.option_context("display.max_colwidth", None):
            for heading, table in self.tables:
                body = _as_text(table).to_string() if len(table) else "(none)"
                lines = [heading, *body.splitlines()] if heading else body.splitlines()
                parts.append("\n".join(line.rstrip() for line in lines))
        wrapped = [
            textwrap.fill(note, _WIDTH, break_long_words=False, break_on_hyphens=False) for note in self.notes
        ]
        if wrapped:
            parts.append("\n".join(wrapped))
        return "\n\n".join(parts)

    def html(self) -> str:
        left = 'style="text-align:left"'
        facts = "".join(
            f"<tr><th {left}>{html.escape(k)}</th><td {left}>{html.escape(v)}</td></tr>"
            for k, v in self.facts
        )
        parts = [f"<p><strong>{html.escape(self.title)}</strong></p>"]
        if facts:
            parts.append(f'<table class="facts">{facts}</table>')
        for heading, table in self.tables:
            if heading:
                parts.append(f"<p><strong>{html.escape(heading)}</strong></p>")
            parts.append(table_html(table))
        parts += [f"<p>{html.escape(note)}</p>" for note in self.notes]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Printable:
    def _document(self) -> Document:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._document().text()

    def _repr_html_(self) -> str:
        return self._document().html()


class _Explained(pd.DataFrame):
    """A table that prints a sentence below itself. Whatever is derived from it is a plain table."""

    _metadata = ["_meaning"]
    _meaning = ""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n\n{textwrap.fill(self._meaning, _WIDTH)}"

    def _repr_html_(self) -> str:
        return f"{super()._repr_html_()}<p>{html.escape(self._meaning)}</p>"


def explained(table: pd.DataFrame, meaning: str) -> pd.DataFrame:
    result = _Explained(table)
    result._meaning = meaning  # noqa: SLF001  (its own module's)
    return result
