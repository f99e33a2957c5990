"""`glm` and `model_matrix`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxglm.data.opening import as_table
from jaxglm.design.frames import Frame, Recipe, ResponseRange
from jaxglm.design.reading import learn_frames
from jaxglm.design.survey import codes_of, learn_coding
from jaxglm.errors import InputError
from jaxglm.families.custom import CustomFamily
from jaxglm.models.fit import Fit
from jaxglm.models.prepare import Options, parse_on

_MATRIX_ENTRIES = 500_000_000


def glm(
    formula: str,
    data: Any,
    family: str | CustomFamily = "poisson",
    *,
    link: str | None = None,
    weights: str | None = None,
    exposure: str | None = None,
    power: float | None = None,
    alpha: float | None = None,
    base: str | Mapping[str, Any] = "first",
    missing: str = "drop",
    env: Mapping[str, Any] | None = None,
    solver: str = "auto",
    device: Any = None,
) -> Fit:
    """Fit link(E y) = X b + offset by maximum likelihood, from an R formula.

    `data` is a pandas, Polars, Arrow or Dask table, a dict of columns or a file's path. `weights` names
    prior weights, which divide the dispersion; `exposure` names a column t for `offset(log(t))`. `power`
    (Tweedie) and `alpha` (negative binomial) are estimated when left out. `base` is "first", "largest" or
    {column: level}. `env` holds constants and functions that the formula may name.

    >>> import jaxglm as jg
    >>> rows = {"y": [1, 2, 6, 3], "e": [1, 1, 2, 2], "g": ["a", "b", "a", "b"]}
    >>> jg.glm("y ~ g + offset(log(e))", rows).predict({"g": ["a"]}, type="rate").round(4).tolist()
    [2.3333]
    """
    options = Options(family, link, weights, exposure, power, alpha, base, missing, env, solver, device)
    return Fit._from_data(formula, data, options)


def model_matrix(
    formula: str, data: Any, *, base: str | Mapping[str, Any] = "first", env: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """The design matrix of the rows without missing values, for looking at. No fit needs it."""
    table = as_table(data)
    parsed = dataclasses.replace(parse_on(formula, table, Options()), response=None)
    recipe = Recipe.resolve(dataclasses.replace(parsed, offsets=(), groups=()), table, None, None, env)
    read = learn_frames(recipe, table, ResponseRange())
    frames, rows = read.frames, read.rows
    coding, _ = learn_coding(frames, parsed, rows, base, (None, None))
    if rows * coding.size > _MATRIX_ENTRIES and not frames.on_cluster:
        raise InputError(
            f"The matrix would be {rows:,} by {coding.size:,}, too large to hold. Pass fewer rows."
        )

    def piece(frame: Frame) -> pd.DataFrame:
        matrix = coding.rows(codes_of(coding.variables, frame), frame.size).toarray()
        return pd.DataFrame(matrix, frame.keep(frame.index), coding.names)

    return table.assemble(frames, piece)
