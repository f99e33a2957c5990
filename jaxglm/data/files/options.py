"""What a user can say about a file that the file does not say itself."""

import codecs
from dataclasses import dataclass
from typing import Any

from jaxglm.errors import InputError, check_choice, check_count


@dataclass(frozen=True)
class ReadOptions:
    """See `read_table`."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    skip: Any = ()
    na: Any = None
    text: Any = ()
    dayfirst: bool | None = None

    def __post_init__(self) -> None:
        for name in ("skip", "na", "text"):
            value = getattr(self, name)
            if value is not None:
                object.__setattr__(
                    self, name, (value,) if isinstance(value, str | int | float) else tuple(value)
                )
        if self.sep is not None and not (
            isinstance(self.sep, str) and len(self.sep) == 1 and self.sep.isascii()
        ):
            raise InputError(f"`sep` must be one plain character, not {self.sep!r}.")
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if not isinstance(self.dayfirst, bool | None):
            raise InputError(f"`dayfirst` must be True or False, not {self.dayfirst!r}.")
        if self.header is not None:
            check_count("header", self.header)
        for line in self.skip:
            check_count("skip", line)
        try:
            codecs.lookup(self.encoding or "utf-8")
        except (LookupError, TypeError):
            raise InputError(
                f"`encoding` {self.encoding!r} is unknown. Try utf-8, utf-16 or cp1252."
            ) from None
