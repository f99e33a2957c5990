"""What the pictures of smooths and of `steps` show: a term's effect, and the experience behind it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.axes import evaluate_on
from jaxglm.actuarial.tariff.rating import link_of
from jaxglm.design.coding import CodedTerm, Variable, cell_of
from jaxglm.design.roles import column_node
from jaxglm.errors import InputError, listing
from jaxglm.formula.syntax import Node, SmoothCall
from jaxglm.models.model import Model
from jaxglm.models.penalties.options import is_named
from jaxglm.models.penalties.record import SmoothSummary
from jaxglm.models.predict import normal_quantile
from jaxglm.models.rows import Rows, RowSource

_MOST_OWN_VALUES = 256
_EVEN_POINTS = 60
_PROBES = 1_000


def _is_called(model: Model, term: CodedTerm, name: str) -> bool:
    node = term.variables[0].node
    return name == term.name or is_named(node, name, model.recipe.scope.columns([node], learning=False))


def _not_found(name: object, kind: str, known: Sequence[str]) -> InputError:
    return InputError(f"`{name}` is no {kind} in this model. Choose from {listing(known)}.")


class Smooth(NamedTuple):
    """A smooth's term, and those levels of its `by` that are to be drawn."""

    model: Model
    term: CodedTerm
    parts: list[SmoothSummary]

    @property
    def inputs(self) -> list[Node]:
        return self.term.smooth_inputs

    @property
    def is_curve(self) -> bool:
        """Surfaces are too. The others have an effect for each level."""
        return bool(self.model.recipe.scope.states[self.term.variables[0].key]["bs"] == "curve")

    @property
    def by(self) -> Variable | None:
        node = self.term.variables[0].node
        assert isinstance(node, SmoothCall)
        return None if node.by is None else self.term.variables[-1]

    @property
    def own_factors(self) -> tuple[Variable, ...]:
        return tuple(factor for factor in self.term.factors if factor is not self.by)

    @property
    def slopes(self) -> list[Variable]:
        """The numbers that multiply the effect. It is drawn for one unit of each."""
        return list(self.term.numerics[1:] if self.is_curve else self.term.numerics)

    def effect(self, part: SmoothSummary, points: Sequence[np.ndarray] = ()) -> pd.DataFrame:
        """On the link's scale, with its 95% band: at `points` of the inputs, or else at each level."""
        if self.is_curve:
            count = len(points[0])
            first = self.term.variables[0]
            inputs = {node.key: values for node, values in zip(self.inputs, points, strict=True)}
            codes = {first.key: np.asarray(evaluate_on(self.model, first.node, inputs))}
        else:
            sizes = [factor.size for factor in self.own_factors]
            count = math.prod(sizes)
            places = np.unravel_index(np.arange(count), sizes, order="F") if sizes else ()
            codes = {factor.key: own for factor, own in zip(self.own_factors, places, strict=True)}
        codes |= {slope.key: np.ones(count) for slope in self.slopes}
        if self.by is not None and not self.by.is_numeric:
            codes[self.by.key] = np.full(count, part.cell)
        value, variance = link_of(self.model, self.model.coding.rows(codes, count, [self.term]))
        margin = normal_quantile(0.95) * np.sqrt(variance)
        return pd.DataFrame({"effect": value, "lower": value - margin, "upper": value + margin})

    def exposure(self, source: RowSource, points: Sequence[np.ndarray] = ()) -> np.ndarray:
        """Nearest to each point of a grid, or else at each level. Only rows of the `parts` count."""
        shape = [len(own) for own in points] or [math.prod(factor.size for factor in self.own_factors)]
        # The function may travel to Dask's workers, so it holds no more than it needs.
        inputs = self.inputs
        factors = self.own_factors
        by = self.by
        cells = [part.cell for part in self.parts]

        def of(rows: Rows) -> np.ndarray:
            if points:
                nearest = [
                    nearest_places(own, rows.numbers(x)) for own, x in zip(points, inputs, strict=True)
                ]
                places = np.ravel_multi_index(tuple(nearest), shape)
            else:
                places = cell_of(factors, rows.codes, len(rows))
            exposure = rows.frame.counted(rows.exposure)
            if by is not None and not by.is_numeric:
                exposure = np.where(np.isin(rows.codes[by.key], cells), exposure, 0)
            return np.bincount(places, exposure, math.prod(shape)).astype(float)

        return np.reshape(source.sum(of), shape)


def smooths_in(model: Model) -> list[Smooth]:
    parts = [] if model.penalisation is None else model.penalisation.smooths
    terms = [term for term in model.coding.terms if term.is_smooth]
    return [Smooth(model, term, [part for part in parts if part.term == term.name]) for term in terms]


def find_smooth(model: Model, name: str | None, inputs: int) -> Smooth:
    """Among those of so many `inputs`: the first, or the one that `name` is the term, row or column of."""
    smooths = [smooth for smooth in smooths_in(model) if len(smooth.inputs) == inputs]
    if name is None:
        return smooths[0]
    for smooth in smooths:
        if name == smooth.term.name:
            return smooth
        if parts := [part for part in smooth.parts if part.label == name]:
            return smooth._replace(parts=parts)
    for smooth in smooths:
        if _is_called(model, smooth.term, str(name)):
            return smooth
    kind = "smooth of one column" if inputs == 1 else "smooth of two columns"
    raise _not_found(name, kind, [f"`{smooth.term.name}`" for smooth in smooths])


def steps_in(model: Model) -> list[CodedTerm]:
    return [term for term in model.coding.terms if term.is_lone_steps]


def find_steps(model: Model, name: str | None) -> CodedTerm:
    terms = steps_in(model)
    for term in terms:
        if name is None or _is_called(model, term, str(name)):
            return term
    raise _not_found(name, "`steps` term", [f"`{term.name}`" for term in terms])


def nearest_places(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.searchsorted((points[1:] + points[:-1]) / 2, values)


def points_along(source: RowSource, node: Node) -> np.ndarray:
    """A number's own values if it has few, and else even ones from its least to its greatest."""

    def of(rows: Rows) -> np.ndarray:
        values = np.unique(rows.numbers(node))
        values = values[np.isfinite(values)]
        return np.append(values[: _MOST_OWN_VALUES + 1], values[-1:])

    values = np.unique(np.concatenate(source.gather(of)))
    return values if len(values) <= _MOST_OWN_VALUES else np.linspace(values[0], values[-1], _EVEN_POINTS)


def saved_range(model: Model, node: Node) -> np.ndarray:
    """The least and the greatest of a smooth's input, from what a model without its rows knows."""
    if (extent := model.schema.extent(node)) is not None:
        return np.array([extent.low, extent.high])
    columns = [column_node(name) for name in model.recipe.scope.columns([node], learning=False)]
    if len(columns) > 1 or (extent := model.schema.extent(columns[0])) is None:
        raise InputError(f"A saved model does not hold the range of `{node.text}`. Call `refit(data)` first.")
    raw = np.array(extent.values or np.linspace(extent.low, extent.high, _PROBES), float)
    values = np.asarray(evaluate_on(model, node, {columns[0].key: raw}), float)
    return np.sort(values[np.isfinite(values)])[[0, -1]]


@dataclasses.dataclass(frozen=True)
class Bands:
    """`rates` has one for each level of a `steps` term, scaled to give the actual total on its exposure.

    `seen` has the `exposure`, the `one_way` rate, and that rate `adjusted` for the other terms, at points
    along the number or at each level. A factor has no `breaks`.
    """

    rates: np.ndarray
    breaks: np.ndarray | None
    seen: pd.DataFrame


def bands_of(source: RowSource, term: CodedTerm) -> Bands:
    model = source.model
    (factor,) = term.rating_factors
    levels = model.coding.rows({factor.key: np.arange(factor.size)}, factor.size, [term])
    steps = np.exp(link_of(model, levels)[0])
    breaks = model.recipe.scope.states[factor.key].get("breaks")
    along = factor.node.children[0]
    if breaks is None:
        index = pd.Index(factor.levels, tupleize_cols=False)
    else:
        source = source.having(along)
        index = pd.Index(points_along(source, along))

    def of(rows: Rows) -> dict[str, np.ndarray]:
        level = rows.codes[factor.key]
        places = level if breaks is None else nearest_places(index.to_numpy(), rows.numbers(along))
        with np.errstate(invalid="ignore"):  # a band without claims can have a step of 0
            columns = {
                "exposure": rows.exposure,
                "claims": rows.claims,
                "stepped": rows.exposure * steps[level],
                "others": rows.expected / steps[level],
            }
        return {
            name: np.bincount(places, rows.frame.counted(own), len(index)).astype(float)
            for name, own in columns.items()
        }

    sums = pd.DataFrame(source.sum(of), index)
    scale = sums.claims.sum() / sums.stepped.sum()
    rates = {"one_way": sums.claims / sums.exposure, "adjusted": scale * sums.claims / sums.others}
    return Bands(
        scale * steps, None if breaks is None else np.array(breaks), sums[["exposure"]].assign(**rates)
    )
