"""Multiplicative models as tables: one base rate, and a relativity for each cell of each term."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxglm.actuarial.tariff.axes import Axis, AxisFinder, Curve, surface_on, variable_on
from jaxglm.actuarial.tariff.inherited import Absorbed, Inherited, absorbed_by
from jaxglm.actuarial.tariff.tabled import terms_of
from jaxglm.data.table import Block
from jaxglm.design.coding import CodedTerm, Variable
from jaxglm.errors import InputError, is_number
from jaxglm.formula.evaluate import Evaluator
from jaxglm.models.model import Model
from jaxglm.models.penalties.all_levels import has_all_levels

MOST_CELLS = 1_000_000

Estimate = tuple[np.ndarray, np.ndarray]
"""Logs of relativities, and their variances."""


class Share(NamedTuple):
    """`sign` times some `terms` of the model with this `number`, with the `held` axes at their bases."""

    number: int
    terms: list[CodedTerm]
    held: frozenset[Axis] = frozenset()
    sign: int = 1


@dataclass(eq=False)
class RatingTerm:
    """The models' terms on the same axes, or their imposed offsets. The last axis varies fastest.

    `terms` and `offsets` have a list for each model. `listed` are the axes at the points to be listed.
    `moved` is what the term has taken over from a larger one, or handed to a margin. `absorbed` are the
    priors' terms that it holds, and `shifts` the logs that it has taken from each model's base.
    """

    axes: tuple[Axis, ...]
    listed: tuple[Axis, ...]
    terms: list[list[CodedTerm]]
    offsets: list[list[Variable]]
    title: str = ""
    moved: list[Share] = dataclasses.field(default_factory=list)
    absorbed: list[Absorbed] = dataclasses.field(default_factory=list)
    shifts: dict[int, float] = dataclasses.field(default_factory=dict)

    def prior_logs(self, number: int) -> np.ndarray:
        logs = (own.logs(self.listed) for own in self.absorbed if own.number == number)
        return sum(logs, np.zeros(self.size))

    @property
    def shares(self) -> list[Share]:
        return [Share(number, own) for number, own in enumerate(self.terms) if own] + self.moved

    @property
    def is_imposed(self) -> bool:
        return any(self.offsets)

    @property
    def shape(self) -> list[int]:
        return [len(axis.labels) for axis in self.listed]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def base(self) -> int:
        return int(np.ravel_multi_index([axis.base for axis in self.listed], self.shape))

    @property
    def labels(self) -> list[Any]:
        if len(self.listed) == 1:
            return self.listed[0].labels
        return list(itertools.product(*(axis.labels for axis in self.listed)))

    def at(self, listed: Sequence[Axis]) -> "RatingTerm":
        return dataclasses.replace(self, listed=tuple(listed))

    def places(self) -> dict[Axis, tuple[Axis, np.ndarray]]:
        """For each axis: how it is listed, and each cell's place on it."""
        places = np.unravel_index(np.arange(self.size), self.shape)
        return dict(zip(self.axes, zip(self.listed, places, strict=True), strict=True))


def link_of(model: Model, rows: sparse.csr_array, with_shift: bool = False) -> Estimate:
    """Rows of the design times the coefficients, as `predict` takes them. Aliasing makes a variance NaN."""
    estimates = model.estimates
    limit = estimates.limits(rows)
    value = rows @ estimates.finite + (estimates.shift if with_shift else 0.0)
    value[limit != 0] = np.inf * limit[limit != 0]
    if estimates.covariance is None:
        return value, np.full(len(value), np.nan)
    variance = estimates.link_variances(rows) if with_shift else estimates.covariance.of_rows(rows)
    return value, np.where(estimates.undetermined(rows) | (limit != 0), np.nan, variance)


def _with_intercept(model: Model, rows: sparse.csr_array) -> sparse.csr_array:
    count = rows.shape[0]
    ones = np.full(count, float(model.coding.formula.intercept))
    if not model.coding.size:
        return rows
    return rows + sparse.csr_array((ones, (np.arange(count), np.zeros(count, int))), rows.shape)


def _is_far_from_zero(axis: Axis) -> bool:
    """Whether 0 is further from a number's range than that is wide, as it is for calendar years."""
    if not isinstance(axis, Curve) or axis.extent is None:
        return False
    return max(axis.extent.low, -axis.extent.high) > axis.extent.high - axis.extent.low


def _measure_from_bases(terms: Mapping[frozenset[Axis], RatingTerm]) -> None:
    """Hand to an interaction's margins what it has at their bases, if one of its numbers is far from 0.

    Otherwise `sex` in `sex * year` is the effect in the year 0, which the interaction must undo. With a
    square, the two relativities overflow to infinity and 0. The product of all terms stays as it is.
    """
    for axes, term in sorted(terms.items(), key=lambda item: -len(item[0])):
        if len(axes) < 2 or not (term.moved or any(map(_is_far_from_zero, axes))):
            continue
        for axis in term.axes:
            if (margin := terms.get(axes - {axis})) is not None:
                at_base = [share._replace(held=share.held | {axis}) for share in term.shares]
                margin.moved += at_base
                term.moved += [share._replace(sign=-share.sign) for share in at_base]


class Rating:
    """The terms of one model, or of several whose product is wanted. Every view of them has this base."""

    def __init__(
        self,
        models: Sequence[Model],
        values: Mapping[str, Any] | None = None,
        ranges: Mapping[str, Any] | None = None,
        by_columns: bool = False,
    ) -> None:
        self.models = models
        self.by_columns = by_columns
        finder = AxisFinder(models, values, ranges)
        self.axes = [
            {key: finder.of_variable(model, variable) for key, variable in model.coding.variables.items()}
            for model in models
        ]
        found: dict[frozenset[Axis], RatingTerm] = {}

        def term_on(axes: tuple[Axis, ...]) -> RatingTerm:
            empty = RatingTerm(axes, axes, [[] for _ in models], [[] for _ in models])
            return found.setdefault(frozenset(axes), empty)

        for number, model in enumerate(models):
            for coded in model.coding.terms:
                axes = tuple(
                    dict.fromkeys(axis for v in coded.variables for axis in self.axes[number][v.key])
                )
                term_on(axes).terms[number].append(coded)
        _measure_from_bases(found)
        for number, model in enumerate(models):
            for offset in (offset for owner, offset in finder.offsets if owner is model):
                term_on((finder.of_offset(model, offset),)).offsets[number].append(offset)
        self.terms = list(found.values())
        taken: set[str] = set()
        for term in self.terms:
            term.title = self._title(term, taken)
            taken.add(term.title)
            if term.size > MOST_CELLS:
                raise InputError(
                    f"`{term.title}` has over {MOST_CELLS:,} cells. Choose fewer points with `values=`."
                )
        self.inherited: list[Inherited] = []
        self._prior_bases = [1.0] * len(models)
        for number, model in enumerate(models):
            if model.recipe.prior is not None:
                self._inherit(number, model.recipe.prior.rate_table())

    @property
    def all_terms(self) -> list[RatingTerm | Inherited]:
        return [*self.terms, *self.inherited]

    def _inherit(self, number: int, rates: pd.DataFrame) -> None:
        self._prior_bases[number] = float(rates.relativity.iloc[0])
        fitted = [term for term in self.terms if not term.is_imposed]
        for tabled in terms_of(rates):
            for term in fitted:
                if (absorbed := absorbed_by(term.axes, number, tabled)) is not None:
                    term.absorbed.append(absorbed)
                    break
            else:
                taken = {term.title for term in self.all_terms}
                title = tabled.title
                while title in taken:
                    title += " (prior)"
                self.inherited.append(Inherited(number, tabled, title))
        for term in fitted:
            term.shifts[number] = float(np.nan_to_num(self._shift(term, number), posinf=0, neginf=0))

    def _shift(self, term: RatingTerm, number: int) -> float:
        """Under a lasso, a level that did not move keeps the prior's relativity.

        Else the base level has 1.
        """
        model = self.models[number]
        own = term.terms[number]
        if own and model.options.penalty is None:
            return -term.prior_logs(number)[term.base]
        if len(own) != 1 or len(own[0].variables) != 1 or not has_all_levels(own[0].variables[0]):
            return 0.0
        effects = None if model.penalisation is None else model.penalisation.effects.get(own[0].name)
        place = variable_on(model, own[0].variables[0], term.axes[0])[term.base]
        return 0.0 if effects is None or place < 0 else effects[place]

    def _title(self, term: RatingTerm, taken: set[str]) -> str:
        parts: list[Sequence[CodedTerm | Variable]] = [*term.terms, *term.offsets]
        own = next(filter(None, parts))
        as_written = " + ".join(part.name for part in own)
        by_axes = ":".join(axis.title for axis in term.axes)
        titles = [by_axes, as_written] if self.by_columns or len(self.models) > 1 else [as_written]
        return next((title for title in titles if title not in taken), f"{as_written} (severity)")

    def margins(self, term: RatingTerm) -> list[RatingTerm]:
        """The term, and those whose axes lie within its own."""
        return [other for other in self.terms if set(other.axes) <= set(term.axes)]

    def _design(
        self, number: int, terms: list[CodedTerm], places: Mapping[Axis, tuple[Axis, np.ndarray]], count: int
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """The terms' part of the design, with other axes at their bases; and where it has no value."""
        model = self.models[number]
        codes = {}
        unknown = np.zeros(count, bool)
        for variable in {variable for term in terms for variable in term.variables}:
            axes = self.axes[number][variable.key]
            along = dict(places.get(axis, (axis, np.full(count, axis.base))) for axis in axes)
            if len(along) == 1:
                ((listed, place),) = along.items()
                own = variable_on(model, variable, listed)
            else:
                shape = [len(listed.labels) for listed in along]
                cells, place = np.unique(
                    np.ravel_multi_index(tuple(along.values()), shape), return_inverse=True
                )
                own = surface_on(
                    model, variable, dict(zip(along, np.unravel_index(cells, shape), strict=True))
                )
            if variable.levels is None:
                unknown |= ~np.isfinite(own).reshape(len(own), -1).all(axis=1)[place]
                codes[variable.key] = np.nan_to_num(own, posinf=0, neginf=0)[place]
            else:
                unknown |= own[place] < 0
                codes[variable.key] = np.maximum(own, 0)[place]
        return model.coding.rows(codes, count, terms), unknown

    def _rows(
        self, number: int, parts: list[RatingTerm], cells: RatingTerm
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """As `_design`, for all that these `parts` of the table hold of one model, at a term's `cells`."""
        places = cells.places()
        own = [coded for part in parts for coded in part.terms[number]]
        rows, unknown = self._design(number, own, places, cells.size)
        for share in (share for part in parts for share in part.moved if share.number == number):
            free = {axis: place for axis, place in places.items() if axis not in share.held}
            rows = rows + share.sign * self._design(number, share.terms, free, cells.size)[0]
        return rows, unknown

    def _imposed(self, term: RatingTerm, number: int) -> np.ndarray:
        offsets = (
            variable_on(self.models[number], offset, term.listed[0]) for offset in term.offsets[number]
        )
        return sum(offsets, np.zeros(term.size))

    def surface(self, term: RatingTerm) -> np.ndarray:
        """The log relativities of all models together, up to a constant and with no infinite part."""
        total = np.zeros(term.size)
        for number, model in enumerate(self.models):
            rows, unknown = self._rows(number, [term], term)
            total += np.where(unknown, np.nan, rows @ model.estimates.finite) + self._imposed(term, number)
        return total.reshape(term.shape)

    def log_relativities(self, term: RatingTerm, number: int, with_margins: bool = False) -> Estimate:
        """One model's part, against the base cell. An imposed offset counts in full, against no offset."""
        model = self.models[number]
        if term.is_imposed:
            return self._imposed(term, number), np.zeros(term.size)
        inside = [part for margin in self.margins(term) for part in margin.terms[number]]
        rows, unknown = self._rows(number, self.margins(term) if with_margins else [term], term)
        value, variance = link_of(model, sparse.csr_array(rows - rows[np.full(term.size, term.base)]))
        unknown |= unknown[term.base]
        if term.axes in self._cancelling(number):
            value = (rows - rows[np.full(term.size, term.base)]) @ model.estimates.finite
            if self._is_outermost(term, number):
                limit = model.estimates.limits(self._whole_rows(term, number))
                value[limit != 0] = np.inf * limit[limit != 0]
        if not model.estimates.estimable.all():
            unknown |= self._never_seen(term, number, inside, rows) & np.isfinite(value)
        if model.recipe.prior is not None:
            with np.errstate(invalid="ignore"):
                value = value + self._from_prior(term, number, with_margins)
        return np.where(unknown, np.nan, value), np.where(unknown, np.nan, variance)

    def _from_prior(self, term: RatingTerm, number: int, with_margins: bool) -> np.ndarray:
        if not with_margins:
            return term.prior_logs(number) + term.shifts[number]
        places = term.places()
        total = np.zeros(term.size)
        for margin in (margin for margin in self.margins(term) if not margin.is_imposed):
            listed, own = zip(*(places[axis] for axis in margin.axes), strict=True)
            view = margin.at(listed)
            total += self._from_prior(view, number, False)[np.ravel_multi_index(own, view.shape)]
        return total

    def _is_outermost(self, term: RatingTerm, number: int) -> bool:
        return not any(set(term.axes) < set(other.axes) and other.terms[number] for other in self.terms)

    def _whole_rows(self, term: RatingTerm, number: int) -> sparse.csr_array:
        """Each cell's row of the design, from the intercept, the term and its margins."""
        inside = [part for margin in self.margins(term) for part in margin.terms[number]]
        return _with_intercept(self.models[number], self._design(number, inside, term.places(), term.size)[0])

    def _cancelling(self, number: int) -> set[tuple[Axis, ...]]:
        """The axes of interactions, and their margins, whose infinite coefficients cancel in some cell.

        That happens where a cell beside a base level has no claims. 0 times infinity is no price, so there
        the margins are finite, and the interaction is 0 in just the cells that have no claims.
        """
        estimates = self.models[number].estimates
        found: set[tuple[Axis, ...]] = set()
        for term in self.terms if estimates.directions else []:
            margins = self.margins(term)
            if len(margins) == 1 or not self._is_outermost(term, number):
                continue
            rows = self._whole_rows(term, number)
            touches = abs(rows) @ np.isinf(estimates.coefficients).astype(float) > 0
            if (touches & (estimates.limits(rows) == 0)).any():
                found |= {margin.axes for margin in margins}
        return found

    def _never_seen(
        self, term: RatingTerm, number: int, inside: list[CodedTerm], own_rows: sparse.csr_array
    ) -> np.ndarray:
        """The cells that had no rows, as far as this term alone shows.

        A term that is aliased with another keeps its coefficients, since their product is the price.
        """
        model = self.models[number]
        estimates = model.estimates
        empty = (abs(own_rows) @ estimates.empty.astype(float) > 0) & (estimates.limits(own_rows) == 0)
        if not self._is_outermost(term, number):
            return empty
        elsewhere = np.ones(model.coding.size, bool)
        elsewhere[np.concatenate([[0], *(part.positions for part in inside)])] = False
        nulls = estimates.nulls[:, ~estimates.nulls[elsewhere].any(axis=0)]
        within = dataclasses.replace(estimates, nulls=nulls, empty=np.zeros_like(estimates.empty))
        rows = self._whole_rows(term, number)
        return empty | within.undetermined(rows) & (estimates.limits(rows) == 0)

    def log_base(self, number: int) -> tuple[float, float]:
        """One model's rate at every base level, with an offset that is a constant."""
        model = self.models[number]
        rows, unknown = self._design(number, model.coding.terms, {}, 1)
        rows = _with_intercept(model, rows)
        value, variance = link_of(model, rows, with_shift=True)
        if self._cancelling(number):
            value = rows @ model.estimates.finite + model.estimates.shift
        scope = model.recipe.scope
        evaluator = Evaluator(scope, Block(pd.RangeIndex(1), {}))
        constant = sum(
            evaluator.numbers(node)[0] for node in model.recipe.roles.imposed if not scope.varies(node)
        )
        with np.errstate(divide="ignore"):
            constant += np.log(self._prior_bases[number]) - sum(t.shifts.get(number, 0.0) for t in self.terms)
        return (np.nan, np.nan) if unknown[0] else (value[0] + constant, variance[0])


def stacked(parts: Mapping[str, tuple[list[Any], pd.DataFrame]], columns: list[str]) -> pd.DataFrame:
    """One table, indexed by term and level, from each term's labels and rows."""
    labels = [label for own, _ in parts.values() for label in own]
    # An index takes True and 1 for one label, so beside numbers a truth value is written out.
    if any(is_number(label) and label in (0, 1) for label in labels):
        labels = [str(label) if isinstance(label, bool) else label for label in labels]
    place = {label: i for i, label in enumerate(dict.fromkeys(labels))}
    terms = np.repeat(np.arange(len(parts)), [len(own) for own, _ in parts.values()])
    index = pd.MultiIndex(
        [pd.Index(list(parts), object), pd.Index(list(place), object, tupleize_cols=False)],
        [terms, [place[label] for label in labels]],
        names=["term", "level"],
    )
    tables = [table.reindex(columns=columns) for _, table in parts.values()]
    return (pd.concat(tables) if tables else pd.DataFrame(columns=columns, dtype=float)).set_axis(index)


def by_term(
    rating: Rating,
    tables: Sequence[pd.DataFrame],
    columns: list[str],
    more: Mapping[str, tuple[list[Any], pd.DataFrame]] | None = None,
) -> pd.DataFrame:
    """`attrs["axes"]` says what each term's levels are values of."""
    parts = {term.title: (term.labels, table) for term, table in zip(rating.all_terms, tables, strict=True)}
    table = stacked({**parts, **(more or {})}, columns)
    table.attrs["axes"] = {term.title: ":".join(axis.title for axis in term.axes) for term in rating.terms}
    for own in rating.inherited:
        table.attrs["axes"][own.title] = ":".join(slot.column for slot in own.tabled.slots)
    return table


def with_interval(
    value: np.ndarray | float, variance: np.ndarray | float, quantile: float
) -> dict[str, np.ndarray]:
    margin = quantile * np.sqrt(variance)
    with np.errstate(over="ignore"):
        return {"relativity": np.exp(value), "lower": np.exp(value - margin), "upper": np.exp(value + margin)}
