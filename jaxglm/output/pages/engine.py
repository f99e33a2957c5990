"""The one way of making a page: a Jinja template, which escapes whatever is not marked as HTML."""

import contextlib
import functools
import re
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

from markupsafe import Markup, escape

if TYPE_CHECKING:
    from jinja2 import Environment

_BACKTICKS = re.compile("`([^`]+)`")
_DOUBTS = (UserWarning, RuntimeWarning)
_MISSING_LETTER = re.compile(r"Glyph \d+ .* missing from|Matplotlib currently does not support", re.DOTALL)
_NO_LETTER = "The font of the pictures lacks some letters of the names or levels. The tables have them all."


def _prose(text: str) -> Markup:
    """A message, with the names that it has in backticks set apart."""
    return Markup(_BACKTICKS.sub(r"<code>\1</code>", str(escape(text))))


@functools.cache
def _environment() -> "Environment":
    import jinja2  # only a report should wait for it

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxglm.output.pages"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["prose"] = _prose
    return environment


def render(template: str, **values: object) -> str:
    return _environment().get_template(template).render(**values)


@contextlib.contextmanager
def noting(doubts: list[str]) -> Iterator[None]:
    """Add the warnings about the figures to `doubts`, for the page. Those for programmers are passed on."""
    with warnings.catch_warnings(record=True) as caught:
        for category in _DOUBTS:
            warnings.simplefilter("always", category)
        yield
    for item in caught:
        text = str(item.message)
        text = _NO_LETTER if _MISSING_LETTER.match(text) else text
        if not issubclass(item.category, _DOUBTS):
            warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)
        elif text not in doubts:
            doubts.append(text)
