"""Which fold each fitted row is in.

It depends on the seed and on the row's place or group, never on the blocks.
"""

import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.columns import factorize
from jaxglm.data.labels import label_text, positions
from jaxglm.design.frames import Frame
from jaxglm.design.reading import with_variables
from jaxglm.design.roles import column_node
from jaxglm.engine.estimation.lasso import Folds
from jaxglm.errors import InputError
from jaxglm.formula.scan import Scan
from jaxglm.formula.syntax import Node
from jaxglm.models.grouping import find_grouping
from jaxglm.models.penalties.options import Lasso
from jaxglm.models.prepare import Prepared
from jaxglm.runtime.parts import Parts

_MOST_FOLDS = 100
_DEALT_GROUPS = 10_000
"""Up to so many groups are dealt out evenly. More are even enough by chance."""


def _mixed(numbers: np.ndarray, salt: np.uint64) -> np.ndarray:
    return pd.util.hash_array(numbers.astype(np.uint64) ^ salt)


def _by_place(count: int, salt: np.uint64, starts: list[int], frame: Frame, block: int) -> np.ndarray:
    """Each run of `count` rows has one in every fold, in an order of its own."""
    first = starts[block] // count * count
    places = np.arange(first, -(-(starts[block] + frame.size) // count) * count)
    shuffled = _mixed(places, salt).reshape(-1, count).argsort(axis=1).ravel()
    return shuffled[starts[block] - first :][: frame.size].astype(float)


def _group_hashes(node: Node, salt: np.uint64, frame: Frame) -> np.ndarray:
    factor = factorize(frame.values[node.key])
    texts = np.array([label_text(label) for label in factor.labels], object)
    return _mixed(pd.util.hash_array(texts, categorize=False), salt).take(factor.codes)


def _by_group(frames: Parts[Frame], node: Node, count: int, salt: np.uint64) -> Parts[np.ndarray]:
    hashes = frames.map(functools.partial(_group_hashes, node, salt))
    groups = np.unique(np.concatenate(hashes.gather(lambda own: np.unique(own)[: _DEALT_GROUPS + 1])))
    if len(groups) > _DEALT_GROUPS:
        return hashes.map(lambda own: (own % np.uint64(count)).astype(float))
    return hashes.map(lambda own: (np.searchsorted(groups, own) % count).astype(float))


def _frames_with(prepared: Prepared, name: str) -> tuple[Parts[Frame], Node]:
    prepared.table.require([name])
    node = column_node(name)
    return with_variables(prepared.recipe, prepared.table, prepared.frames, [node]), node


def _check_count(count: int) -> None:
    if not 2 <= count <= _MOST_FOLDS:
        raise InputError(
            f"The lasso's `folds` makes {count:,} of them, but it must make from 2 to {_MOST_FOLDS}."
        )


def _emptied(column: Scan, fitted: list[Any]) -> list[Any]:
    """The folds of which every row was dropped."""
    labels = column.levels()
    return [label for label, place in zip(labels, positions(labels, fitted), strict=True) if place < 0]


def make_folds(prepared: Prepared, penalty: Lasso) -> Folds:
    frames = prepared.frames
    salt = np.random.default_rng(penalty.seed).integers(2**63, dtype=np.uint64)
    if isinstance(penalty.folds, str):
        with_folds, node = _frames_with(prepared, penalty.folds)
        grouping = find_grouping(with_folds, [node])
        labels = list(grouping.levels[0])
        _check_count(len(labels))
        members = with_folds.map(lambda frame: grouping.cells(frame).astype(float))
        everywhere = Scan(prepared.table.blocks([penalty.folds]), lambda block: block[node.value])
        labels += [] if prepared.recipe.selection.nodes else _emptied(everywhere, labels)
    else:
        _check_count(penalty.folds)
        labels = list(range(1, penalty.folds + 1))
        if penalty.group is None:
            starts = np.cumsum([0, *frames.gather(lambda frame: frame.size)]).tolist()
            members = frames.map(functools.partial(_by_place, penalty.folds, salt, starts), frames.numbers())
        else:
            members = _by_group(*_frames_with(prepared, penalty.group), penalty.folds, salt)
    count = len(labels)
    exposures = frames.sum(lambda frame, own: np.bincount(own.astype(np.intp), frame.sizes(), count), members)
    for label, exposure in zip(labels, exposures, strict=True):
        if not exposure > 0:
            source = f" of `{penalty.folds}`" if isinstance(penalty.folds, str) else ""
            raise InputError(
                f"The lasso's fold {label!r}{source} has no exposure. Use fewer `folds`, or merge it with "
                "another."
            )
    return Folds(members, exposures.astype(float))
