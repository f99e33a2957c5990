"""What `s`, `te` and `ti` learn from the fitted rows, and their columns.

Every state has `bs`, and `sp` with None for a smoothness that is to be chosen. That of a curve or a surface
has its `margins`, and for each one the diagonal of its penalty among `penalties`.
"""

import functools
import itertools
import math

import numpy as np

from jaxglm.errors import is_number, listing, warn
from jaxglm.formula.factors import apply_factor
from jaxglm.formula.sample import Sample, Tally, holds_labels
from jaxglm.formula.scan import Scan
from jaxglm.formula.smooths.levels import learn_effects, learn_field
from jaxglm.formula.smooths.margins import (
    CURVES,
    MOST_COLUMNS,
    Margin,
    Wish,
    learn_margin,
    margin_columns,
    pieces_of,
)
from jaxglm.formula.splines import State, whole
from jaxglm.formula.tabled import MOST_INPUTS
from jaxglm.formula.values import Misuse, Value, as_vector, flag, numbers
from jaxglm.runtime.memory import memory_bytes

BASES = (*CURVES, "re", "mrf")
_PRODUCT_K = 5
_BYTES_HELD = 24
"""For each entry of a basis: in its frame, in the design, and while it is made."""
_MOST_PRODUCTS = 1e12
"""In one pass over the rows."""
_MOST_CODES = 100
"""More whole numbers than this look like a measurement."""


def _check_columns(columns: tuple[Value, ...]) -> None:
    if not all(isinstance(column, Scan) for column in columns):
        raise Misuse("a constant stands among the columns; name it, as in `k = 10`")


def _for_each(name: str, value: Value, count: int) -> list[Value]:
    """As in mgcv, NA or a negative number asks for the default."""
    given = list(as_vector(value))
    if len(given) not in (1, count):
        raise Misuse(
            f"`{name}` must have one value{f', or one for each of the {count} margins' if count > 1 else ''}"
        )
    return [None if is_number(item) and item < 0 else item for item in given] * (count // len(given))


def _smoothness(sp: Value, fx: Value, count: int) -> list[float | None]:
    given = _for_each("sp", sp, count)
    if not all(value is None or is_number(value) for value in given):
        raise Misuse("`sp` must be a finite number, 0 or more")
    fixed = [flag("fx", value) for value in _for_each("fx", fx, count)]
    return [0.0 if is_fixed else value for value, is_fixed in zip(given, fixed, strict=True)]


def _check_basis(bs: Value, choices: tuple[str, ...]) -> None:
    if bs not in choices:
        raise Misuse(f"`bs` must be one of {listing(map(repr, choices))}, not {bs!r}")


def _check_size(width: int, tally: Tally, sample: Sample) -> None:
    if width > MOST_COLUMNS:
        raise Misuse(
            f"a basis of {width:,} columns is too large to fit, the limit being {MOST_COLUMNS:,}; lower `k`"
        )
    if len(tally.points) <= MOST_INPUTS and tally.points.shape[1] == 1:
        return
    rows = sample.blocks.sum(lambda block: block.size)
    exceeds_memory = sample.blocks.in_memory and rows * width * _BYTES_HELD > memory_bytes()
    if exceeds_memory or rows * width**2 > _MOST_PRODUCTS:
        raise Misuse(
            f"a basis of {width:,} columns is too large to fit on {rows:,} rows; lower `k`, or round the "
            "numbers"
        )


def _penalties(margins: list[Margin]) -> np.ndarray:
    """For each margin, the diagonal of its penalty on their product, scaled to the size of the columns."""
    row_norm = functools.reduce(np.multiply, (margin.row_norms for margin in margins)).max()
    grids = np.meshgrid(*(margin.roughness for margin in margins), indexing="ij")
    scales = np.array([row_norm**2 / margin.penalty_norm for margin in margins])
    return np.array([grid.ravel() for grid in grids]) * scales[:, None]


def _learn_curve(sample: Sample, columns: tuple[Scan, ...], wishes: list[Wish], centred: bool) -> State:
    """With `centred` margins, a product holds no main effect."""
    if any(map(holds_labels, columns)):
        raise Misuse(
            'a smooth needs numbers, but this column holds labels; convert it, or use `s()` with bs = "re" '
            'or "mrf"'
        )
    tally = sample.tally(columns)
    width = math.prod(whole("k", wish.k, 1, 2**31) for wish in wishes if wish.k is not None)
    _check_size(width, tally, sample)
    margins = [learn_margin(wish, tally, len(wishes) > 1, centred) for wish in wishes]
    penalties = _penalties(margins)
    state = {"bs": "curve", "margins": [margin.state for margin in margins], "penalties": penalties}
    state["is_saturated"] = penalties.shape[1] >= len(tally.points)
    partner = sample.partner()
    if centred or partner is not None and partner.is_number:
        return state
    # The constant has no penalty, so dropping it and centring the other columns leaves theirs as it is.
    sums = sum(tally.rows[span] @ apply_smooth(state, *tally.points[span].T) for span in pieces_of(tally))
    return {**state, "penalties": penalties[:, 1:], "centre": np.asarray(sums)[1:] / tally.rows.sum()}


def _finished(state: State, sample: Sample, sp: list[float | None], label: str) -> State:
    partner = sample.partner()
    if partner is not None and partner.is_number and sample.by is not None:
        _warn_of_code(sample, sample.by, label, "`by`")
    return {**state, "sp": sp, "skips_first": partner is not None and partner.is_ordered}


def _warn_of_code(sample: Sample, column: Scan, label: str, role: str) -> None:
    values = sample.tally([column]).points[:, 0]
    if len(values) <= _MOST_CODES and (values == np.rint(values)).all() and not np.isin(values, (0, 1)).all():
        warn(
            f"In `{label}`, {role} holds {len(values)} whole numbers that look like codes, but a number "
            "there is a slope. For an effect of each code, wrap it in `factor()`."
        )


def _learn_random(sample: Sample, columns: tuple[Scan, ...], label: str) -> State:
    """The `scale` of the penalty is the largest square in the term's columns, as for a curve."""
    slopes = [column for column in columns if not holds_labels(column)]
    for column in slopes:
        _warn_of_code(sample, column, label, "a column")
    largest = float(np.abs(sample.tally(slopes).points.prod(axis=1)).max()) if slopes else 1.0
    levels = learn_effects(columns[0]) if holds_labels(columns[0]) else {}
    return {"bs": "re", "scale": largest**2 or 1.0, **levels}


def learn_s(
    sample: Sample,
    label: str,
    *columns: Scan,
    k: Value = None,
    fx: Value = False,
    bs: Value = "tp",
    m: Value = None,
    xt: Value = None,
    sp: Value = None,
    knots: Value = None,
) -> State:
    _check_columns(columns)
    _check_basis(bs, BASES)
    smoothness = _smoothness(sp, fx, 1)
    (k,) = _for_each("k", k, 1)
    if xt is not None and bs != "mrf":
        raise Misuse('`xt` is for bs = "mrf"; leave it out')
    if bs in CURVES:
        state = _learn_curve(sample, columns, [Wish(bs, list(range(len(columns))), k, m, knots)], False)
    elif k is not None or m is not None or knots is not None:
        raise Misuse(f'bs = "{bs}" has a coefficient for each level; leave out `k`, `m` and `knots`')
    elif bs == "re":
        state = _learn_random(sample, columns, label)
    elif len(columns) > 1:
        raise Misuse('bs = "mrf" takes one column of areas')
    else:
        state = {"bs": "mrf", **learn_field(columns[0], xt)}
    return _finished(state, sample, smoothness, label)


def learn_product(
    centred: bool,
    sample: Sample,
    label: str,
    *columns: Scan,
    k: Value = None,
    bs: Value = "cr",
    m: Value = None,
    d: Value = None,
    fx: Value = False,
    sp: Value = None,
) -> State:
    """`te`, or with `centred` margins `ti`. `d` gives the number of columns in each margin."""
    _check_columns(columns)
    widths = [1] * len(columns) if d is None else [whole("d", width, 1) for width in as_vector(d)]
    if sum(widths) != len(columns):
        raise Misuse(f"`d` must add up to the number of columns, {len(columns)}")
    smoothness = _smoothness(sp, fx, len(widths))
    wishes = []
    options = (_for_each(name, value, len(widths)) for name, value in {"k": k, "bs": bs, "m": m}.items())
    for width, end, size, kind, order in zip(widths, itertools.accumulate(widths), *options, strict=True):
        _check_basis(kind, CURVES)
        size = _PRODUCT_K**width if size is None else size
        wishes.append(Wish(kind if width == 1 else "tp", list(range(end - width, end)), size, order))
    return _finished(_learn_curve(sample, columns, wishes, centred), sample, smoothness, label)


def apply_smooth(state: State, *columns: Value) -> Value:
    if state["bs"] != "curve":
        return apply_factor(state, columns[0]) if "old" in state else numbers(columns[0])
    inputs = [numbers(column) for column in columns]
    result, *others = (margin_columns(margin, inputs) for margin in state["margins"])
    for other in others:
        result = (result[:, :, None] * other[:, None, :]).reshape(
            len(result), result.shape[1] * other.shape[1]
        )
    return result[:, 1:] - np.asarray(state["centre"]) if "centre" in state else result
