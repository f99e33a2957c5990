"""Multiplicative models as tables: a base rate, and a relativity for each cell of each term."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxglm.actuarial.tariff.axes import Axis, Detail, find_axes
from jaxglm.design.coding import CodedTerm
from jaxglm.errors import InputError, is_number
from jaxglm.models.model import Model
from jaxglm.models.rows import Rows, RowSource

_MOST_CELLS = 1_000_000


@dataclass
class Component:
    """Terms on the same axes. `terms` has a list for each model. The last axis varies fastest."""

    axes: tuple[Axis, ...]
    terms: list[list[CodedTerm]]
    title: str = ""

    @property
    def shape(self) -> list[int]:
        return [len(axis.values) for axis in self.axes]

    @property
    def base(self) -> int:
        return int(np.ravel_multi_index([axis.base for axis in self.axes], self.shape))

    @property
    def labels(self) -> list[Any]:
        return (
            self.axes[0].values
            if len(self.axes) == 1
            else list(itertools.product(*(axis.values for axis in self.axes)))
        )

    def cells(self, rows: Rows) -> np.ndarray:
        places = np.array([axis.places(rows.frame) for axis in self.axes], np.intp)
        return np.where(
            (places >= 0).all(axis=0),
            np.ravel_multi_index(tuple(places), self.shape, "clip"),
            math.prod(self.shape),
        )


def link_of(model: Model, rows: Any, with_shift: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Rows of the design times the coefficients, and the variances. NaN where the fit cannot say."""
    estimates = model.estimates
    limit, value = estimates.limits(rows), rows @ estimates.finite + estimates.shift * with_shift
    if estimates.covariance is None:
        variance = np.full(len(value), np.nan)
    else:
        variance = estimates.link_variances(rows) if with_shift else estimates.covariance.of_rows(rows)
    unknown = estimates.undetermined(rows) & (limit == 0)
    value[limit != 0] = np.inf * limit[limit != 0]
    return np.where(unknown, np.nan, value), np.where(unknown | (limit != 0), np.nan, variance)


class Rating:
    """The terms of one model, or of several whose product is wanted."""

    def __init__(
        self,
        models: Sequence[Model],
        source: RowSource | None,
        detail: Detail,
        values: Mapping[str, Any] | None = None,
    ) -> None:
        self.models, self.source, self.axes = models, source, find_axes(models, source, detail, values)
        found: dict[frozenset[Axis], Component] = {}
        for number, model in enumerate(models):
            for term in model.coding.terms:
                axes = tuple(dict.fromkeys(self.axes[number][variable.key] for variable in term.variables))
                found.setdefault(frozenset(axes), Component(axes, [[] for _ in models])).terms[number].append(
                    term
                )
        self.components = list(found.values())
        for component in self.components:
            own = next(terms for terms in component.terms if terms)
            by_axes = ":".join(axis.node.title for axis in component.axes)
            component.title = " + ".join(term.name for term in own) if len(models) == 1 else by_axes
            if math.prod(component.shape) > _MOST_CELLS:
                raise InputError(
                    f"`{component.title}` has over {_MOST_CELLS:,} cells. Choose fewer points with `values=`."
                )

    def _design(
        self, number: int, terms: list[CodedTerm], places: dict[Axis, np.ndarray], count: int
    ) -> tuple[Any, np.ndarray]:
        """The terms' part of the design at the given places, and where a level is unknown to the model."""
        model, codes, unseen = self.models[number], {}, np.zeros(count, bool)
        for variable in {variable for term in terms for variable in term.variables}:
            axis = self.axes[number][variable.key]
            own = axis.codes(model, variable)[places.get(axis, np.full(count, axis.base))]
            unseen |= (
                own < 0 if variable.levels is not None else ~np.isfinite(own).reshape(count, -1).all(axis=1)
            )
            codes[variable.key] = np.nan_to_num(own) if variable.levels is None else np.maximum(own, 0)
        return model.coding.rows(codes, count, terms), unseen

    def contrasts(self, component: Component, number: int, terms: list[CodedTerm]) -> tuple[Any, np.ndarray]:
        """Each cell's row of the design, less the base cell's."""
        count = math.prod(component.shape)
        places = dict(zip(component.axes, np.unravel_index(np.arange(count), component.shape), strict=True))
        rows, unseen = self._design(number, terms, places, count)
        return sparse.csr_array(rows - rows[np.full(count, component.base)]), unseen | unseen[component.base]

    def log_relativities(
        self, component: Component, number: int, with_margins: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        inside = (
            [other for other in self.components if set(other.axes) <= set(component.axes)]
            if with_margins
            else [component]
        )
        rows, unseen = self.contrasts(
            component, number, [term for other in inside for term in other.terms[number]]
        )
        value, variance = link_of(self.models[number], rows)
        return np.where(unseen, np.nan, value), np.where(unseen, np.nan, variance)

    def log_base(self, number: int) -> tuple[float, float]:
        model = self.models[number]
        rows, unseen = self._design(number, model.coding.terms, {}, 1)
        value, variance = link_of(
            model,
            sparse.csr_array(rows + np.eye(1, model.coding.size) * model.coding.formula.intercept),
            True,
        )
        return (np.nan, np.nan) if unseen[0] else (value[0], variance[0])

    def experience(self) -> list[pd.DataFrame]:
        """For each component, each cell's `exposure`, `claims` and `expected` claims on the source's rows."""
        components, names = self.components, ["exposure", "claims", "expected"]
        if self.source is None:
            return [pd.DataFrame(np.nan, range(math.prod(c.shape)), names) for c in components]

        def sums(rows: Rows) -> list[np.ndarray]:
            columns, cells = (
                [getattr(rows, name) for name in names],
                [(c.cells(rows), math.prod(c.shape)) for c in components],
            )
            return [
                np.array([np.bincount(cell, column, count + 1)[:count] for column in columns])
                for cell, count in cells
            ]

        source = self.source.having(
            *{axis.node.key: axis.node for c in components for axis in c.axes}.values()
        )
        return [pd.DataFrame(table.T, columns=names) for table in source.sum(sums)]

    def stacked(self, tables: list[pd.DataFrame], columns: list[str]) -> pd.DataFrame:
        """One table, indexed by term and level.

        `attrs["axes"]` says what each term's levels are values of.
        """
        titles = [c.title for c in self.components for _ in range(math.prod(c.shape))]
        labels = [label for component in self.components for label in component.labels]
        # An index takes True and 1 for one label, so beside numbers a truth value is written out.
        if any(is_number(label) and label in (0, 1) for label in labels):
            labels = [str(label) if isinstance(label, bool) else label for label in labels]
        terms, place = (
            pd.factorize(np.array(titles, object)),
            {label: i for i, label in enumerate(dict.fromkeys(labels))},
        )
        levels = pd.Index(list(place), dtype=object, tupleize_cols=False)
        index = pd.MultiIndex(
            [terms[1], levels], [terms[0], [place[label] for label in labels]], names=["term", "level"]
        )
        table = (pd.concat(tables) if tables else pd.DataFrame(columns=columns, dtype=float))[
            columns
        ].set_axis(index)
        table.attrs["axes"] = {c.title: ":".join(axis.node.title for axis in c.axes) for c in self.components}
        return table


def require_multiplicative(model: Model, purpose: str) -> None:
    if model.family.link.name != "log":
        raise InputError(
            f"{purpose} needs a multiplicative model, with the log link; "
            f"this fit has the {model.family.link.name} link."
        )


def with_interval(value: np.ndarray, variance: np.ndarray, quantile: float) -> dict[str, np.ndarray]:
    margin = quantile * np.sqrt(variance)
    with np.errstate(over="ignore"):
        return {"relativity": np.exp(value), "lower": np.exp(value - margin), "upper": np.exp(value + margin)}
