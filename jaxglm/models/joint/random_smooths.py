"""Smooths beside random effects: their penalised coefficients are normal effects too."""

from typing import NamedTuple

import numpy as np

from jaxglm.engine.objectives.laplace.scales import SmoothScale
from jaxglm.errors import InputError
from jaxglm.models.penalties.smooths import Smooth, smooths_of
from jaxglm.models.prepare import Prepared

_MOST_ENTRIES = 1e8


class RandomSmooths(NamedTuple):
    """Users' coefficients at `zeros` are not fixed effects. `basis` gives them from the random ones."""

    smooths: list[Smooth]
    scales: list[SmoothScale]
    zeros: np.ndarray
    basis: np.ndarray


def random_smooths(prepared: Prepared) -> RandomSmooths:
    """A smooth with `sp = 0` has no penalty, so it stays among the fixed effects."""
    smooths = smooths_of(prepared)
    scales = []
    zeros = [np.arange(0)]
    columns = [np.zeros((prepared.coding.size, 0))]
    for smooth in smooths:
        block = smooth.penalty
        is_random = np.nan_to_num(block.given, nan=1.0) @ block.weights > 0
        scales.append(SmoothScale(block.weights[:, is_random], block.given))
        own = np.eye(len(block.columns))[:, is_random] if block.root is None else block.root.T
        if block.root is not None:
            if smooth.centring is None or len(block.root) != len(block.columns) - 1 or not is_random.all():
                raise InputError(
                    f"In `glmm`, the map of `{smooth.label}` must be in one piece, with a penalty and no "
                    "number in `by`."
                )
            own = own - smooth.centring @ own / smooth.centring.sum()
        zeros.append(block.columns[is_random] if block.root is None else block.columns)
        columns.append(np.zeros((prepared.coding.size, own.shape[1])))
        columns[-1][block.columns] = own
        if sum(piece.shape[1] for piece in columns) * prepared.rows > _MOST_ENTRIES:
            raise InputError(
                f"`{smooth.label}` is too large to fit beside random effects on these rows. Lower its `k`, "
                "or write it as `(1 | group)`."
            )
    return RandomSmooths(smooths, scales, np.concatenate(zeros), np.hstack(columns))
