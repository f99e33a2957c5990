"""`steps`: a factor of bands, whose coefficients are the jumps from each band to the next."""

import itertools

import numpy as np

from jaxglm.data.columns import Factor
from jaxglm.data.labels import label_text
from jaxglm.formula.factors import apply_factor
from jaxglm.formula.sample import Sample, Tally, holds_labels
from jaxglm.formula.scan import Scan
from jaxglm.formula.splines import State
from jaxglm.formula.values import Misuse, Value, as_vector, numbers

MOST_STEPS = 1_000
_MOST_VALUES = 256
_QUANTILES = 100
_SHARE_ROUNDING = 1e-9


def _breaks(tally: Tally) -> np.ndarray:
    values = tally.points[:, 0]
    if len(values) <= _MOST_VALUES:
        return values[1:]
    shares = np.cumsum(tally.exposure) / tally.exposure.sum()
    places = np.searchsorted(shares, np.arange(1, _QUANTILES) / _QUANTILES + _SHARE_ROUNDING)
    # Where one value holds nearly all the exposure, it can at least be told from the others.
    return values[np.unique(np.maximum(places, 1))]


def learn_steps(sample: Sample, label: str, x: Scan, breaks: Value = None) -> State:
    if not isinstance(x, Scan):
        raise Misuse("its first argument must be a column")
    if holds_labels(x):
        if breaks is not None:
            raise Misuse(
                "a factor has a step at each level, so leave out `breaks`; merge levels with `group()`"
            )
        levels = x.levels()
        if len(levels) > MOST_STEPS:
            raise Misuse(
                f"it has {len(levels):,} levels, and takes at most {MOST_STEPS:,}; merge some with `group()`"
            )
        return {"old": levels, "new": levels, "open": True}
    edges = _breaks(sample.tally([x])) if breaks is None else np.unique(numbers(as_vector(breaks)))
    if breaks is None and not len(edges):
        raise Misuse("the column has only one value in the rows used; drop the term")
    if not 0 < len(edges) <= MOST_STEPS or not np.isfinite(edges).all():
        raise Misuse(f"`breaks` must be from 1 to {MOST_STEPS:,} numbers, none missing or infinite")
    return {"breaks": edges.tolist()}


def step_names(state: State) -> list[str]:
    return [
        f">={label_text(start)}" for start in (state["breaks"] if "breaks" in state else state["new"][1:])
    ]


def apply_steps(state: State, x: Value) -> Factor:
    if "breaks" not in state:
        return apply_factor(state, x)
    x = numbers(x)
    ends = ["-Inf", *map(label_text, state["breaks"]), "Inf"]
    codes = np.array(np.searchsorted(state["breaks"], x, "right"), np.int16)
    codes[np.isnan(x)] = -1
    return Factor(codes, [f"[{low},{high})" for low, high in itertools.pairwise(ends)], "declared")
