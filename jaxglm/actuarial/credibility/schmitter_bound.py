"""Each level's part in Schmitter's bound on the variance of a cell's log frequency (his inequality 6)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.matching import match_labels
from jaxglm.errors import InputError, listing, nearest


def _contributions(claims: np.ndarray) -> np.ndarray:
    """Each level's part in the bound: 1/q for itself, and 1/(total - q) for all others but the largest."""
    with np.errstate(divide="ignore", invalid="ignore"):
        own = 1 / claims
        against = 1 / (claims.sum() - claims)
    order = np.argsort(claims)
    if len(claims) < 2:
        return np.zeros(len(claims))
    shared = against[order[:-1]].sum()
    result = own + shared - np.where(np.arange(len(claims)) == order[-1], against[order[-2]], against)
    return np.where(claims > 0, result, np.inf)


def excused_levels(
    excuse: Mapping[str, Any] | None, levels: Mapping[str, list[Any]]
) -> dict[str, np.ndarray]:
    """For each factor, whether each level is excused."""
    if excuse is not None and not isinstance(excuse, Mapping):
        raise InputError(f'`excuse` must map factors to levels, as in {{"car": ["large"]}}, not {excuse!r}.')
    result = {name: np.zeros(len(labels), bool) for name, labels in levels.items()}
    for name, wanted in (excuse or {}).items():
        if name not in levels:
            raise InputError(
                f"`excuse` names `{name}`, which is no factor of the tariff. {nearest(name, levels)}"
            )
        wanted = [wanted] if np.ndim(wanted) == 0 and not isinstance(wanted, set) else list(wanted)
        if ((places := match_labels(wanted, levels[name], name)) < 0).any():
            raise InputError(
                f"`{name}` has no level {wanted[places.argmin()]!r} to excuse. "
                f"It has {listing(levels[name])}."
            )
        result[name][places] = True
    return result


def _index(terms: Sequence[str], labels: Sequence[Any]) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays(
        [list(terms), pd.Index(list(labels), dtype=object, tupleize_cols=False)], names=["term", "level"]
    )


def level_table(name: str, labels: list[Any], claims: np.ndarray, excused: np.ndarray) -> pd.DataFrame:
    if excused.all():
        raise InputError(f"Every level of `{name}` is excused, so no cell is left to rate. Excuse fewer.")
    index = _index([name] * len(labels), labels)
    return pd.DataFrame({"claims": claims, "contribution": _contributions(claims), "excused": excused}, index)


def tables_from_counts(counts: Mapping[str, Any], excuse: Mapping[str, Any] | None) -> list[pd.DataFrame]:
    """A `level_table` for each factor, from its one-way numbers of claims."""
    try:
        series = {name: pd.Series(found, dtype=float) for name, found in counts.items()}
    except (TypeError, ValueError) as error:
        raise InputError(
            f"One-way counts must map each factor to its levels' numbers of claims: {error}."
        ) from error
    sums = {name: found.sum(skipna=False) for name, found in series.items()}
    if (
        not series
        or not all((found >= 0).all() for found in series.values())
        or not np.allclose(list(sums.values()), min(sums.values()))
    ):
        raise InputError(
            "One-way counts must be 0 or more, with one total for every factor, "
            f"but the totals are {listing(f'{k}: {v:g}' for k, v in sums.items())}."
        )
    excused = excused_levels(excuse, {name: found.index.tolist() for name, found in series.items()})
    return [level_table(name, s.index.tolist(), s.to_numpy(), excused[name]) for name, s in series.items()]


def stack(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Level tables one above the other. `pd.concat` would take the cells of interactions for more levels."""
    terms, labels = zip(*(pair for table in tables for pair in table.index), strict=True)
    return pd.concat(tables, ignore_index=True).set_axis(_index(terms, labels))
