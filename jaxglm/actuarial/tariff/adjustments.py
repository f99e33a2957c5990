"""Changes made by hand to a tariff's relativities, and what they do to each policy's premium."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxglm.actuarial.tariff.axes import Axis, Curve
from jaxglm.actuarial.tariff.inherited import Inherited
from jaxglm.actuarial.tariff.random_effect import Effect
from jaxglm.actuarial.tariff.rate_table import list_term
from jaxglm.actuarial.tariff.rating import Rating, RatingTerm
from jaxglm.data.columns import Column
from jaxglm.data.labels import label_text, plain
from jaxglm.data.matching import match_labels
from jaxglm.data.one_row import OneRow
from jaxglm.data.table import Block, Table
from jaxglm.errors import InputError, check_count, is_number, listing, nearest
from jaxglm.formula.evaluate import Evaluator
from jaxglm.models.posterior import Posterior
from jaxglm.models.quoting import Memory
from jaxglm.runtime.parts import Parts

_TIE = 1e-12
_MOST_TYPED_DIGITS = 8


class Setting(NamedTuple):
    term: str
    level: object
    relativity: float


class Adjustment(NamedTuple):
    """One step. Its `settings` are made first, and then every relativity is rounded to `digits`."""

    settings: tuple[Setting, ...] = ()
    loading: float = 1.0
    digits: int | None = None

    def notes(self) -> list[str]:
        notes = [
            f"The relativity of `{term}` at {label_text(level)} was set to {relativity:.10g}."
            for term, level, relativity in self.settings
        ]
        if self.loading != 1:
            notes.append(f"The base premium was multiplied by {self.loading:.10g}.")
        if self.digits is not None:
            notes.append(f"The relativities were rounded to {10.0**-self.digits:g}, but for imposed offsets.")
        return notes


class ChangedTerm(NamedTuple):
    """A `term` at the rate table's points, with each cell's relativity as `fitted` and as it is `now`."""

    term: RatingTerm
    fitted: np.ndarray
    now: np.ndarray

    @property
    def columns(self) -> list[str]:
        return [
            name for axis in self.term.listed for name in axis.owner.recipe.scope.columns([axis.node], False)
        ]

    def at(self, view: RatingTerm) -> np.ndarray:
        """The relativities of the same term, listed at some or all of these points."""
        places = [
            axis.places(shown.column(axis.owner)) if isinstance(axis, Curve) else np.arange(len(axis.labels))
            for axis, shown in zip(self.term.listed, view.listed, strict=True)
        ]
        return self.now.reshape(self.term.shape)[np.ix_(*places)].ravel()

    def log_change(self, columns: Sequence[Column]) -> np.ndarray:
        """For rows with these values on the axes. It is interpolated as the rate table is, so they agree."""
        has_price = _has_price(self.fitted)
        changes = np.zeros(self.term.size)
        changes[has_price] = np.log(self.now[has_price] / self.fitted[has_price])
        changes = changes.reshape(self.term.shape)
        total = np.zeros(len(columns[0]))
        for corner in itertools.product(*map(_neighbours, self.term.listed, columns)):
            places, shares = zip(*corner, strict=True)
            total += changes[places] * np.prod(shares, axis=0)
        return total

    def factors(self, table: Table, lenient: bool) -> Parts[np.ndarray]:
        axes = self.term.listed
        first, *others = (
            axis.owner.schema.read(table, lenient).blocks(axis.owner.recipe.scope.columns([axis.node], False))
            for axis in axes
        )

        def of(*blocks: Block) -> np.ndarray:
            pairs = zip(axes, blocks, strict=True)
            columns = [Evaluator(axis.owner.recipe.scope, block).column(axis.node) for axis, block in pairs]
            return np.exp(self.log_change(columns))

        return first.map(of, *others)


class ChangedRows(NamedTuple):
    """An inherited `term`, with each level's relativity as it is `now`."""

    term: Inherited
    now: np.ndarray

    @property
    def columns(self) -> list[str]:
        return [slot.column for slot in self.term.tabled.slots]

    def _of(self, columns: Sequence[Column]) -> np.ndarray:
        before = self.term.relativities
        ratios = np.divide(self.now, before, out=np.ones(len(before)), where=_has_price(before))
        tabled = self.term.tabled
        return np.nan_to_num(tabled.applied(ratios[tabled.level_of_row], columns, hold_ends=True), nan=1.0)

    def factors(self, table: Table, lenient: bool) -> Parts[np.ndarray]:
        return self.term.tabled.map(self._of, table, lenient)


def _neighbours(axis: Axis, column: Column) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each row's places on the axis, with their shares. Beyond a curve's end, the end has it all."""
    places = axis.places(column)
    is_listed = (places >= 0).astype(float)
    if not isinstance(axis, Curve):
        return [(places, is_listed)]
    values = np.asarray(column, float)
    position = np.where(np.isnan(values), places, np.interp(values, axis.points, np.arange(len(axis.points))))
    below = np.floor(position).astype(np.intp)
    share = position - below
    return [(below, (1 - share) * is_listed), (np.ceil(position).astype(np.intp), share)]


def _has_price(relativities: np.ndarray) -> np.ndarray:
    return np.isfinite(relativities) & (relativities > 0)


def positive(what: str, value: object) -> float:
    number = plain(value)
    if not is_number(number) or not 0 < number < math.inf:
        raise InputError(f"{what} must be a number above 0, not {value!r}.")
    return float(number)


def _title(name: object, rating: Rating, effects: Mapping[str, Effect]) -> str:
    """A term goes by its title, or by its column if it is the only term of that column alone."""
    titles = [*(term.title for term in rating.all_terms), *effects]
    if name in titles:
        return str(name)
    own = [
        term.title
        for term in rating.terms
        if len(term.axes) == 1
        and term.axes[0].owner.recipe.scope.columns([term.axes[0].node], learning=False) == [name]
    ]
    own += [term.title for term in rating.inherited if term.tabled.columns == [name]]
    if len(own) == 1:
        return own[0]
    hint = f"Name one of {listing(f'`{title}`' for title in own)}." if own else nearest(str(name), titles)
    raise InputError(f"The tariff has no term `{name}`. {hint}")


def adjustment(
    relativities: object, loading: object, digits: int | None, rating: Rating, effects: Mapping[str, Effect]
) -> Adjustment:
    """From the arguments of `Tariff.adjust`."""
    given = {} if relativities is None else relativities
    if not isinstance(given, Mapping) or not all(isinstance(own, Mapping) for own in given.values()):
        raise InputError('`relativities` must map each column to its levels, as in {"zone": {"a": 1.1}}.')
    if digits is not None:
        check_count("digits", digits, 0)
    settings = tuple(
        Setting(
            _title(name, rating, effects),
            plain(level),
            positive(f"The relativity of `{name}` at {label_text(level)}", value),
        )
        for name, levels in given.items()
        for level, value in levels.items()
    )
    return Adjustment(settings, positive("`loading`", loading), None if digits is None else int(digits))


def _place(setting: Setting, labels: list[object]) -> int:
    """A cell of an interaction is a tuple of levels, or its name in the rate table."""
    if isinstance(labels[0], tuple):
        names = [":".join(map(label_text, cell)) for cell in labels if isinstance(cell, tuple)]
        found = [place for place, both in enumerate(zip(labels, names, strict=True)) if setting.level in both]
    else:
        names = list(map(label_text, labels))
        found = [place for place in match_labels([setting.level], labels, setting.term) if place >= 0]
    if len(found) != 1:
        raise InputError(
            f"`{setting.term}` has no single level {setting.level!r}. Its levels are {listing(names)}."
        )
    return int(found[0])


def _rounded(relativities: np.ndarray, digits: int) -> np.ndarray:
    """A half goes up, as in a spreadsheet, even where the float of a typed figure lies just below it."""
    return (
        (relativities * (1 + _TIE)).round(digits)
        if digits <= _MOST_TYPED_DIGITS
        else relativities.round(digits)
    )


def _replayed(
    title: str, labels: list[object], fitted: np.ndarray, steps: Sequence[Adjustment]
) -> np.ndarray:
    now = fitted.copy()
    for step in steps:
        for setting in (setting for setting in step.settings if setting.term == title):
            place = _place(setting, labels)
            if not _has_price(fitted[place]):
                raise InputError(
                    f"`{title}` has no fitted price at {label_text(setting.level)} to adjust. Merge that "
                    "level with `group()`, or fix its relativity in the fit with `restrict=`."
                )
            now[place] = setting.relativity
        if step.digits is not None:
            now = _rounded(now, step.digits)
            if (lost := np.flatnonzero(_has_price(fitted) & (now == 0))).size:
                raise InputError(
                    f"`digits={step.digits}` rounds the relativity of `{title}` at "
                    f"{label_text(labels[lost[0]])} to 0. Keep more digits."
                )
    return now


def _lists_every_value(axis: Axis) -> bool:
    if not isinstance(axis, Curve):
        return True
    return axis.extent is not None and axis.extent.whole and bool((np.diff(axis.points) == 1).all())


def changed_terms(rating: Rating, steps: Sequence[Adjustment]) -> dict[str, ChangedTerm | ChangedRows]:
    named = {setting.term for step in steps for setting in step.settings}
    is_rounded = any(step.digits is not None for step in steps)
    found: dict[str, ChangedTerm | ChangedRows] = {}
    for term in rating.all_terms:
        if term.title in named and term.is_imposed:
            raise InputError(f"`{term.title}` is an imposed offset. Change its column in the data instead.")
        if term.title not in named and (term.is_imposed or not is_rounded):
            continue
        if isinstance(term, Inherited):
            found[term.title] = ChangedRows(
                term, _replayed(term.title, term.labels, term.relativities, steps)
            )
            continue
        listed = list_term(rating, term).term
        if term.title in named and not all(map(_lists_every_value, listed.listed)):
            raise InputError(
                f"`{term.title}` is a curve, so it has no levels to set. Fit it in bands, with `cut()`."
            )
        with np.errstate(invalid="ignore", over="ignore"):
            logs = [rating.log_relativities(listed, number)[0] for number in range(len(rating.models))]
            fitted = np.exp(np.sum(logs, axis=0))
        found[term.title] = ChangedTerm(listed, fitted, _replayed(term.title, listed.labels, fitted, steps))
    return found


def changed_effect(title: str, effect: Effect, steps: Sequence[Adjustment]) -> Effect:
    if not steps:
        return effect
    own = effect.posterior
    means = _replayed(title, list(own.series().index), own.means, steps)
    return effect._replace(posterior=Posterior(own.grouping, own.cells, means))


class Changes:
    """What the `changed` terms and the `loading` multiply each row's fitted premium by."""

    def __init__(self, changed: Iterable[ChangedTerm | ChangedRows], loading: float) -> None:
        self.changed = list(changed)
        self.loading = loading
        self._quoted = [(own.columns, Memory[float]()) for own in self.changed]

    def applied(self, prices: Parts[Any], table: Table, lenient: bool = False) -> Parts[Any]:
        loading = self.loading
        factors = (own.factors(table, lenient) for own in self.changed)
        return prices.map(lambda own, *others: own * math.prod(others, start=loading), *factors)

    def factor(self, row: OneRow) -> float:
        factor = self.loading
        for changed, (columns, memory) in zip(self.changed, self._quoted, strict=True):
            key = tuple(map(row.fingerprint, columns))
            if (own := memory.get(key)) is None:
                own = float(changed.factors(row, False).load(0)[0])
                memory.keep(key, own)
            factor *= own
        return factor
