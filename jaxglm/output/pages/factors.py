"""The rating factors of some rate tables, and each policy's level or band of them."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.keys import Key
from jaxglm.data.columns import Column, Factor, factorize
from jaxglm.data.labels import label_text, plain, sort_labels
from jaxglm.data.matching import match_labels
from jaxglm.data.table import Table
from jaxglm.design.column_types import learn_types
from jaxglm.design.roles import column_node
from jaxglm.errors import InputError
from jaxglm.formula.evaluate import Evaluator, Scope
from jaxglm.formula.syntax import parse
from jaxglm.formula.usage import Use, column_uses
from jaxglm.output.pages.banding import Cut, band_names, band_of, calendar_cuts, round_cuts, thinned

MISSING = "(missing)"
_MOST_VALUES = 25
"""A curve's number with no more values than this is shown at each."""
_MOST_CUTS = 99
_CONVERTED = re.compile(r"as\.numeric\((?:([\w.]+)|`([^`]+)`)\)")
_EPOCH = pd.Timestamp(0)
_DAY = pd.Timedelta(days=1)
_FIRST_YEAR = 1800
_LAST_YEAR = 2200


@dataclass
class RatingFactor:
    """A raw column, with what the tariffs that are its `users` say of it."""

    name: str
    users: set[str] = field(default_factory=set)
    labels: dict[Any, None] = field(default_factory=dict)
    cuts: set[Cut] = field(default_factory=set)
    is_curve: bool = False

    def learn(self, key: Key) -> None:
        if key.match == "label":
            self.labels[plain(key.label)] = None
        elif key.match == "value":
            self.is_curve = True
        elif key.match == "band":
            self.cuts.add(Cut(_as_number(key.low), key.closed not in ("left", "both")))
            self.cuts.add(Cut(_as_number(key.high), key.closed in ("right", "both")))


class Levels(NamedTuple):
    """Each row's place among the `names`. They are `ordered` if they run along a number."""

    places: np.ndarray
    names: list[str]
    ordered: bool


def _as_number(value: Any) -> float:
    """A date counts in days."""
    if isinstance(value, pd.Timestamp):
        return (value.tz_localize(None).as_unit("s") - _EPOCH.as_unit("s")) / _DAY.as_unit("s")
    return float(value)


def _date_text(days: float) -> str:
    return label_text(pd.Timestamp(np.datetime64(round(days * _DAY.total_seconds()), "s")))


def _number_format(values: np.ndarray) -> Callable[[float], str]:
    are_years = values.min() >= _FIRST_YEAR and values.max() <= _LAST_YEAR
    spec = "z.15g" if are_years else "z,.15g"
    return lambda number: format(number if number == np.rint(number) else float(f"{number:.7g}"), spec)


def _keys(rates: pd.DataFrame) -> Iterable[Key]:
    """Term by term, so that the factors keep the table's order."""
    suffixes = [name.removeprefix("match") for name in rates.columns if name.startswith("match")]
    for _, rows in rates.iloc[1:].groupby("term", sort=False):
        for suffix in suffixes:
            names = [name + suffix for name in ("column", "match", "label", "value", "from", "to", "closed")]
            keys = rows[names].dropna(subset=names[0]).assign(**{names[3]: np.nan}).drop_duplicates()
            yield from map(Key._make, keys.itertuples(index=False))


def _unconverted(column: str) -> str:
    """A date reads better than its number of days, and is the same factor."""
    converted = _CONVERTED.fullmatch(column)
    return column if converted is None else converted[1] or converted[2]


def rating_factors(rate_tables: dict[str, pd.DataFrame]) -> list[RatingFactor]:
    factors: dict[str, RatingFactor] = {}
    for user, rates in rate_tables.items():
        for key in _keys(rates):
            name = _unconverted(key.column)
            if name not in factors:
                factors[name] = RatingFactor(name)
            factors[name].users.add(user)
            factors[name].learn(key)
    return list(factors.values())


def _columns(factor: RatingFactor, table: Table) -> list[Column]:
    """The factor in each block of rows."""
    node = column_node(factor.name) if factor.name in table.names else parse(factor.name)
    scope = Scope().extended([node], table.names, None)
    uses = column_uses(scope, [node])
    if node.kind == "name":
        texts = [label for label in factor.labels if isinstance(label, str)]
        if texts:  # a file's 0950 must not be read as a number
            table = table.expecting({node.value: texts}, ())
        if factor.is_curve or factor.cuts:
            uses = {node.value: {Use.CONVERTED}}
    blocks = learn_types(table.blocks(uses), uses).blocks
    scope = scope.learnt([node], blocks)
    return blocks.gather(lambda block: Evaluator(scope, block).column(node))


def _with_missing(places: np.ndarray, names: list[str], ordered: bool) -> Levels:
    return Levels(np.where(places < 0, len(names), places), [*names, MISSING], ordered)


def _by_label(factor: RatingFactor, columns: list[Column]) -> Levels:
    """The tariffs' levels in their order, and then those that only the data has."""
    blocks = list(map(factorize, columns))
    seen = sort_labels({label for block in blocks for label in block.labels})
    known = list(factor.labels)
    matches = match_labels(seen, known, factor.name, lenient=True).tolist()
    levels = known + [label for label, match in zip(seen, matches, strict=True) if match < 0]
    new_places = iter(range(len(known), len(levels)))
    place_of = {
        label: next(new_places) if match < 0 else match for label, match in zip(seen, matches, strict=True)
    }
    places = [
        block.lookup(np.array([place_of[label] for label in block.labels], int), -1) for block in blocks
    ]
    is_rising = all(isinstance(level, int | float) for level in levels) and known == sorted(known)
    return _with_missing(np.concatenate(places), list(map(label_text, levels)), is_rising)


def _numbers(column: Column) -> np.ndarray:
    if isinstance(column, Factor):
        return column.lookup(np.array(list(map(_as_number, column.labels)), float), np.nan)
    return column.astype(float)


def _by_band(factor: RatingFactor, columns: list[Column]) -> Levels:
    """At the edges of every tariff's bands, and for a curve at round numbers too."""
    is_date = any(isinstance(column, Factor) and column.kind == "date" for column in columns)
    values = np.concatenate(list(map(_numbers, columns)))
    finite = values[np.isfinite(values)]
    if not len(finite):
        raise InputError(f"`{factor.name}` has no finite value in these rows.")
    text = _date_text if is_date else _number_format(finite)
    if factor.is_curve or factor.labels:
        distinct = pd.unique(values[~np.isnan(values)])
        if len(distinct) <= _MOST_VALUES:
            distinct = np.sort(distinct)
            places = np.where(np.isnan(values), -1, np.searchsorted(distinct, values))
            return _with_missing(places, list(map(text, distinct)), True)
    wanted = list(factor.cuts)
    if factor.is_curve or factor.labels:
        wanted += calendar_cuts(finite) if is_date else round_cuts(finite)
    cuts = thinned(wanted, finite, _MOST_CUTS)
    return _with_missing(band_of(values, cuts), band_names(finite, cuts, text), True)


def levels_of(factor: RatingFactor, table: Table) -> Levels:
    columns = _columns(factor, table)
    is_text = any(
        isinstance(label, str) for own in columns if isinstance(own, Factor) for label in own.labels
    )
    return (_by_band if (factor.is_curve or factor.cuts) and not is_text else _by_label)(factor, columns)
