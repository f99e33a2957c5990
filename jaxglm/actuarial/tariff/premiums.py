"""Two sets of premiums for the same rows, each from a tariff, a fit or a column."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.tariff import Tariff, models_of
from jaxglm.data.dask_table import DaskTable
from jaxglm.data.opening import as_table
from jaxglm.data.table import MemoryTable, Table
from jaxglm.design.column_types import learn_types
from jaxglm.design.roles import column_node
from jaxglm.design.selection import is_count
from jaxglm.errors import InputError, check_choice, counted, listing, warn
from jaxglm.formula.evaluate import Evaluator, Scope
from jaxglm.formula.usage import Use
from jaxglm.models.fit import Fit, model_of
from jaxglm.models.model import Model

Prices: TypeAlias = Tariff | Fit | str | pd.Series | np.ndarray


@dataclass(frozen=True)
class Premiums:
    """One value for each row of `table`, or NaN. `repeats` says how often a row counts."""

    table: Table
    index: pd.Index
    first: np.ndarray
    second: np.ndarray
    exposure: np.ndarray
    repeats: np.ndarray


def rows_named(rows: np.ndarray, index: pd.Index) -> str:
    return f"{counted(rows.sum(), 'row')} (at {listing(index[rows], 3)})"


def read_numbers(table: Table, name: object, argument: str) -> np.ndarray:
    if not isinstance(name, str):
        raise InputError(f"`{argument}` must name a column of the data, not be a {type(name).__name__}.")
    uses = {name: {Use.NUMBER}}
    blocks = learn_types(table.blocks(uses), uses).blocks
    node = column_node(name)
    return np.concatenate(blocks.gather(lambda block: Evaluator(Scope(), block).numbers(node))).astype(float)


def _fitted_model(prices: Prices) -> Model | None:
    """The model that knows the exposure and the frequency weights."""
    if isinstance(prices, Tariff) and prices.frequency is None:
        return models_of(prices)[0]
    fit = prices.frequency if isinstance(prices, Tariff) else prices
    return model_of(fit) if isinstance(fit, Fit) else None


def _rate_weights(model: Model, table: Table) -> np.ndarray | float:
    name = model.recipe.rate_weights
    return 1.0 if name is None else read_numbers(table, name, "weights")


def _premiums(prices: Prices, argument: str, table: Table, index: pd.Index, unseen: str) -> np.ndarray:
    if isinstance(prices, Tariff):
        return prices.predict(table, unseen=unseen).to_numpy(float)
    if isinstance(prices, Fit):
        model = model_of(prices)
        response = model.recipe.formula.response
        if response is not None and response.calls("cbind"):
            raise InputError(f"`{argument}` predicts a share of trials, which is no premium. Pass a tariff.")
        return prices.predict(table, unseen=unseen).to_numpy(float) * _rate_weights(model, table)
    if isinstance(prices, str):
        return read_numbers(table, prices, argument)
    if not isinstance(prices, pd.Series | np.ndarray):
        raise InputError(
            f"`{argument}` must be a tariff, a fit or a column of premiums, not a {type(prices).__name__}."
        )
    if prices.shape != (len(index),):
        raise InputError(f"`{argument}` must hold one premium for each of {counted(len(index), 'row')}.")
    if isinstance(prices, pd.Series) and not prices.index.equals(index):
        raise InputError(f"`{argument}` and the data have different indexes. Align them, or pass its values.")
    return read_numbers(MemoryTable(pd.DataFrame({argument: prices})), argument, argument)


def _exposure(prices: Prices, table: Table, rows: int) -> np.ndarray | None:
    """None for a column, which does not say."""
    model = _fitted_model(prices)
    if model is None:
        return None
    node = model.recipe.exposure
    exposure = np.ones(rows)
    if node is not None:
        scope = model.recipe.scope
        blocks = model.schema.read(table).blocks(scope.columns([node], learning=False))
        exposure = exposure * np.concatenate(
            blocks.gather(lambda block: Evaluator(scope, block).numbers(node))
        )
    return exposure * _rate_weights(model, table)


def _shared_exposure(sides: dict[str, Prices], table: Table, rows: int) -> np.ndarray:
    found = [_exposure(prices, table, rows) for prices in sides.values()]
    known = [exposure for exposure in found if exposure is not None]
    if not known:
        return np.ones(rows)
    differs = ~np.isclose(known[0], known[-1]) & ~np.isnan(known[0] + known[-1])
    if differs.any():
        first, second = sides
        warn(
            f"`{first}` and `{second}` price different exposures in {counted(differs.sum(), 'row')}, so "
            f"their premiums may not be for the same period. The exposure shown is that of `{first}`."
        )
    return np.where(np.isnan(known[0]), known[-1], known[0])


def _repeats(sides: dict[str, Prices], table: Table, index: pd.Index) -> np.ndarray:
    """A table without the column of frequency weights is one of single policies."""
    models = [model for model in map(_fitted_model, sides.values()) if model is not None]
    columns = [model.recipe.selection.frequencies for model in models]
    names = sorted({node.value for node in columns if node is not None and node.value in table.names})
    if not names:
        return np.ones(len(index))
    if len(names) > 1:
        raise InputError(
            f"The two models have different `freq_weights`, `{names[0]}` and `{names[1]}`. "
            "Drop from the data the one that does not count its rows."
        )
    repeats = read_numbers(table, names[0], "freq_weights")
    if (wrong := ~is_count(repeats)).any():
        raise InputError(
            f"`freq_weights` must be whole numbers from 0, but `{names[0]}` is not in "
            f"{rows_named(wrong, index)}. Correct or drop them."
        )
    return repeats


def _check_amounts(values: np.ndarray, name: str, index: pd.Index) -> None:
    if (wrong := (values < 0) | np.isinf(values)).any():
        raise InputError(
            f"{name} is negative or infinite in {rows_named(wrong, index)}. Correct or drop them."
        )


def read_premiums(
    purpose: str, sides: dict[str, Prices], data: object, exposure: str | None, unseen: str
) -> Premiums:
    """`sides` holds the two sets of prices under their arguments' names."""
    check_choice("unseen", unseen, ("raise", "nan"))
    table = as_table(data)
    if isinstance(table, DaskTable):
        raise InputError(
            f"`{purpose}` cannot take a Dask frame, as it holds every row's premiums on this machine. "
            "Select the columns that it needs, and call `.compute()`."
        )
    index = table.assemble(table.blocks(table.names[:1]), lambda block: pd.Series(0, block.index)).index
    if not len(index):
        raise InputError("The data has no rows. Check the filter or the file that it came from.")
    premiums = [_premiums(prices, argument, table, index, unseen) for argument, prices in sides.items()]
    for argument, own in zip(sides, premiums, strict=True):
        _check_amounts(own, f"The premium of `{argument}`", index)
    if exposure is None:
        sizes = _shared_exposure(sides, table, len(index))
    else:
        sizes = read_numbers(table, exposure, "exposure")
        _check_amounts(sizes, f"The exposure `{exposure}`", index)
    return Premiums(table, index, premiums[0], premiums[1], sizes, _repeats(sides, table, index))
