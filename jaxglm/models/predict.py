"""Predictions and their errors, from a model's coding."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from jaxglm.data.table import Block, Table
from jaxglm.design.findings import Findings, Tally, format_messages
from jaxglm.design.frames import Frame, prediction_frame
from jaxglm.design.levels import codes_of, refuse_unseen, unseen_levels
from jaxglm.design.review import review
from jaxglm.design.unit_exposure import exposure_columns
from jaxglm.engine.matrix.placement import on_device
from jaxglm.engine.matrix.rowwise import apply_rows
from jaxglm.errors import check_choice, check_fraction, warn
from jaxglm.families.base import with_slope
from jaxglm.families.links import LINKS, Link
from jaxglm.formula.syntax import Node
from jaxglm.models.joint.rows import JointRows, Spread
from jaxglm.models.model import DesignRows, Model
from jaxglm.runtime.parts import Parts

_PART_LINKS = {"zero": "logit", "dispersion": "log"}


def normal_quantile(level: float) -> float:
    check_fraction("level", level)
    return float(special.ndtri((1 + level) / 2))


def estimate_table(estimate: Any, se: Any, level: float, index: Any = None) -> pd.DataFrame:
    margin = normal_quantile(level) * se
    return pd.DataFrame(
        {"estimate": estimate, "se": se, "lower": estimate - margin, "upper": estimate + margin}, index
    )


@dataclass(frozen=True)
class _Slope:
    link: Link

    def __call__(self, eta: Array, shared: object) -> Array:
        return with_slope(self.link.mean, eta)[1].value


def _through_link(link: Link, eta: np.ndarray, se: np.ndarray, quantile: float) -> dict[str, np.ndarray]:
    ends = eta + quantile * se * np.array([[-1], [1]])
    if link.breaks_at_zero:
        ends = np.where(ends * eta < 0, 0 * eta, ends)
    lower, upper = np.sort(link.invert(ends), axis=0)
    mean = link.invert(eta)
    slope = mean if link.name == "log" else apply_rows(_Slope(link), eta)  # so a price compiles nothing
    return {"estimate": mean, "se": np.abs(slope) * se, "lower": lower, "upper": upper}


@dataclass(frozen=True)
class Request:
    """`adjust` gives a further term of the link for each row of a frame, from the `extra_variables`.

    For a joint model, `spread` does so with the effects' posterior. `inspect` gives further warnings of a
    block of new data, once its columns are read. `as_link` gives the log rates of new data and their
    `exposure` apart, for a model with one formula and the log link, and with no `se`.
    """

    type: str = "response"
    se: bool = False
    unseen: str = "raise"
    level: float = 0.95
    adjust: Callable[[Frame], np.ndarray] | None = None
    extra_variables: tuple[Node, ...] = ()
    spread: Callable[[Frame], Spread] | None = None
    inspect: Callable[[Block], dict[str, Tally]] | None = None
    as_link: bool = False

    def __post_init__(self) -> None:
        check_choice("type", self.type, ("response", "link", "rate", "count", "zero", "dispersion"))
        check_choice("unseen", self.unseen, ("raise", "nan"))
        check_fraction("level", self.level)


@dataclass
class Piece:
    """One block's predictions. `columns` has their `estimate`, and any errors and limits.

    `size` and `findings` are those of its frame.
    """

    type: str
    index: pd.Index
    columns: dict[str, np.ndarray]
    unseen: dict[str, dict[str, int]]
    doubts: dict[str, Tally]
    size: int
    findings: Findings

    @property
    def values(self) -> pd.Series | pd.DataFrame:
        if "se" in self.columns:
            return pd.DataFrame(self.columns, self.index)
        return pd.Series(self.columns["estimate"], self.index, name=self.type, copy=False)


def _doubts(
    model: Model, design: DesignRows, known: np.ndarray, index: pd.Index, harmful: np.ndarray | bool = True
) -> dict[str, Tally]:
    """`harmful` marks the rows in which an infinite predictor would leave no price."""
    estimates = model.estimates
    found = {}
    at_limit = estimates.limits(design) != 0
    infinite = at_limit & known & harmful
    guessed = estimates.undetermined(design) & ~infinite & known
    reasons = {
        "the fit saw no claims (or complete separation) at {names}, "
        "so the mean there is at the edge of its range. "
        "That is no price: merge levels and fit again.": (infinite, np.isinf(estimates.coefficients)),
        f"the fit had no such rows{' with a claim' if model.options.hurdle else ''}, and the prediction "
        "takes the "
        "aliased {names} as 0. "
        "Merge levels or drop the term.": (guessed, np.isnan(estimates.coefficients)),
    }
    for reason, (rows, columns) in reasons.items():
        if rows.any():
            used = columns & (abs(design[np.flatnonzero(rows)]).sum(axis=0) > 0)
            names = ", ".join(
                f"`{model.coding.names[i]}`" for i in np.flatnonzero(used if used.any() else columns)[:5]
            )
            found[f"In {{rows}}, {reason.replace('{names}', names)}"] = Tally(rows, index)
    return found


def _joint_doubts(rows: JointRows, type: str, known: np.ndarray) -> dict[str, Tally]:
    """Of each part that the prediction uses.

    No extra zeros, no overdispersion and no second claim beyond a hurdle are limits that still give a price.
    """
    model = rows.model
    overall = type in ("response", "rate")
    parts = [type if type in _PART_LINKS else "mean"]
    if overall and model.density.zeros:
        parts = list(model.density.predictors) if model.density.zeros == "hurdle" else ["mean", "zero"]
    found: dict[str, Tally] = {}
    for part in parts:
        if model.estimates.estimable[model.coding.spans[part]].all():
            continue
        harmful: np.ndarray | bool = part == "mean" and not (overall and model.density.zeros == "hurdle")
        if part == "zero":
            harmful = rows.predictors["zero"] == np.inf
        found |= _doubts(model, rows.design(part), known, rows.frame.keep(rows.frame.index), harmful)
    return found


def _with_limits(link: Link, request: Request, eta: np.ndarray, se: np.ndarray) -> dict[str, np.ndarray]:
    quantile = normal_quantile(request.level)
    if request.type != "link":
        return _through_link(link, eta, se, quantile)
    return {"estimate": eta, "se": se, "lower": eta - quantile * se, "upper": eta + quantile * se}


def _predict_joint(model: Model, request: Request, all_rows: bool, frame: Frame) -> Piece:
    rows = JointRows(model, frame, request.type == "rate", request.spread and request.spread(frame))
    known = np.ones(frame.size, bool)
    unseen: dict[str, dict[str, int]] = {}
    codings = [(rows.coding_of(part), rows.frame_of(part)) for part in model.coding.spans]
    for coding, own in [*codings, *((slope, frame) for slope in model.coding.slopes)]:
        codes = codes_of(coding.variables, own)
        unseen |= unseen_levels(coding.variables, own, codes)
        for key in (key for key, variable in coding.variables.items() if variable.levels is not None):
            known &= codes[key] >= 0
    link = LINKS[_PART_LINKS[request.type]] if request.type in _PART_LINKS else model.family.link
    overall = request.type in ("response", "rate")
    if request.type in _PART_LINKS:
        eta = rows.predictors[request.type]
    elif model.is_mixed or overall and model.density.zeros:
        eta = link.apply(rows.mean(overall))
    else:
        eta = rows.predictors["mean"]
    eta = np.where(known, eta, np.nan)
    columns = {"estimate": eta if request.type == "link" else link.invert(eta)}
    if request.se:
        if request.type in _PART_LINKS:
            se = np.sqrt(model.estimates.link_variances(rows.design(request.type)))
        else:
            se = rows.mean_errors(overall) / np.abs(apply_rows(_Slope(link), eta))
        columns = _with_limits(link, request, eta, np.where(np.isfinite(eta), se, np.nan))
    doubts = _joint_doubts(rows, request.type, known)
    if request.type in ("response", "rate", "count") and not model.is_mixed:
        count_eta = np.where(known, rows.predictors["mean"], np.nan)
        doubts |= _range_doubts(model, count_eta, frame)
    return _piece(request, all_rows, frame, columns, unseen, doubts)


def _predict_frame(model: Model, request: Request, all_rows: bool, frame: Frame) -> Piece:
    if model.joint is not None:
        return _predict_joint(model, request, all_rows, frame)
    coding = model.coding
    estimates = model.estimates
    link = model.family.link
    index = frame.keep(frame.index)
    codes = codes_of(coding.variables, frame)
    known = np.ones(frame.size, bool)
    unseen = unseen_levels(coding.variables, frame, codes)
    for key in (key for key, variable in coding.variables.items() if variable.name in unseen):
        known &= codes[key] >= 0
        codes[key] = np.maximum(codes[key], 0)
    offset = frame.offset
    if request.type == "rate" and frame.exposure is not None:
        offset = offset - np.log(frame.exposure)
    eta = model.predictor(codes, frame.size, offset)
    eta = np.where(known, eta, np.nan) if unseen else eta
    eta = eta if request.adjust is None else eta + request.adjust(frame)
    is_estimable = estimates.estimable.all()
    design = coding.rows(codes, frame.size) if request.se or not is_estimable else None
    doubts = {} if is_estimable else _doubts(model, design, known, index)
    columns = {"estimate": eta if request.type == "link" or request.as_link else link.invert(eta)}
    if request.as_link and frame.exposure is not None:
        columns["exposure"] = frame.exposure
    if request.type != "link":
        doubts |= _range_doubts(model, eta, frame)
    if request.se:
        se = np.where(
            known & (estimates.limits(design) == 0), np.sqrt(estimates.link_variances(design)), np.nan
        )
        columns = _with_limits(link, request, eta, se)
    return _piece(request, all_rows, frame, columns, unseen, doubts)


def _piece(
    request: Request,
    all_rows: bool,
    frame: Frame,
    columns: dict[str, np.ndarray],
    unseen: dict[str, dict[str, int]],
    doubts: dict[str, Tally],
) -> Piece:
    if all_rows and frame.kept is not None:
        for name, values in columns.items():
            columns[name] = np.full(len(frame.kept), np.nan)
            columns[name][frame.kept] = values
    index = frame.index if all_rows else frame.keep(frame.index)
    return Piece(request.type, index, columns, unseen, doubts, frame.size, frame.findings)


def _range_doubts(model: Model, eta: np.ndarray, frame: Frame) -> dict[str, Tally]:
    support = model.family.support
    link = model.family.link
    if link.name == "log" and support.low <= 0 and support.high == np.inf:
        return {}
    mean = link.invert(eta)
    outside = (mean < support.low) | (mean > support.high) | (eta < link.least_predictor)
    message = f"In {{rows}}, the {link.name} link gives a mean outside the range of the {model.name} family."
    return {message: Tally(outside, frame.keep(frame.index))} if outside.any() else {}


def _check(pieces: Parts[Piece], request: Request) -> None:
    unseen, doubts = pieces.sum(lambda piece: (piece.unseen, piece.doubts))
    if request.unseen == "raise":
        refuse_unseen([unseen], 'Recode it, fit again with it, or pass unseen="nan" to get NaN there.')
    for message in format_messages(doubts):
        warn(message)


def predict_fitted(model: Model, table: Table, frames: Parts[Frame], request: Request) -> Any:
    with on_device(model.options.device):
        pieces = frames.map(functools.partial(_predict_frame, model, request, False))
    _check(pieces, request)
    return table.assemble(pieces, lambda piece: piece.values)


def _predict_block(model: Model, request: Request, block: Block) -> Piece:
    """The frame is not kept, since fresh memory for every block costs as much as the arithmetic."""
    frame = prediction_frame(
        model.recipe, request.type != "rate", request.extra_variables, block, exposure_apart=request.as_link
    )
    if request.inspect is not None:
        frame.findings.warnings |= request.inspect(block)
    if frame.findings.errors:
        return Piece(request.type, frame.index, {}, {}, {}, frame.size, frame.findings)
    return _predict_frame(model, request, True, frame)


def _new_pieces(model: Model, table: Table, request: Request) -> Parts[Piece]:
    recipe = model.recipe
    with_exposure = request.type != "rate"
    nodes = [*recipe.nodes(response=False, exposure=with_exposure, grouping=False), *request.extra_variables]
    columns = recipe.scope.columns(nodes, learning=False)
    if not with_exposure and recipe.further:
        alone = dataclasses.replace(recipe, further=()).nodes(response=False, exposure=False, grouping=False)
        unread = set(exposure_columns(recipe)).difference(
            recipe.scope.columns([*alone, *request.extra_variables], learning=False)
        )
        columns = [name for name in columns if name not in unread]
    blocks = model.schema.read(table).blocks(columns)
    with on_device(model.options.device):
        pieces = blocks.map(functools.partial(_predict_block, model, request))
    review(pieces, allow_empty=True, unseen=request.unseen)
    return pieces


def predict_pieces(model: Model, table: Table, request: Request) -> Parts[Piece]:
    """For each block, with all its rows."""
    pieces = _new_pieces(model, table, request)
    _check(pieces, request)
    return pieces


def predict_blocks(model: Model, table: Table, request: Request) -> Parts[Any]:
    """The same, as a Series or an estimate table."""
    return predict_pieces(model, table, request).map(lambda piece: piece.values)


def unchecked_predictions(model: Model, table: Table, request: Request) -> Parts[np.ndarray]:
    """Each row's prediction, or NaN where it has none, with no warning of either."""
    return _new_pieces(model, table, request).map(lambda piece: piece.columns["estimate"])
