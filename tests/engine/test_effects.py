"""The algebra of crossed and nested effects, against dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxglm.engine.algebra.effects import border, cliques, ordering, plan
from jaxglm.engine.algebra.effects.structure import Grouped, Structure, TooLarge
from jaxglm.runtime.blas import serial_blas

ROWS = 150
ROOM = 1e9
# Each factor's levels, its width, and whether all rows have the same loading.
SHAPES = {
    "intercept": [(12, 1, True)],
    "slopes": [(12, 3, False)],
    "crossed": [(9, 1, True), (70, 1, True)],
    "crossed slopes": [(25, 2, False), (60, 3, False), (7, 2, True)],
    "five": [(30, 1, False), (4, 2, False), (80, 2, True), (40, 1, True), (2, 1, True)],
    "nested": [(100, 1, True), (50, 1, True), (25, 2, False)],
    "nested and crossed": [(100, 1, True), (50, 2, False), (11, 1, True)],
}
SPARSE = {"PAIR_COST": 0, "DENSE_COLUMNS": 0, "DENSE_SHARE": 1}
WAYS = {
    "dense": ({"PAIR_COST": np.inf}, 100, "DenseBorder", "DenseRest"),
    "sparse border": ({"PAIR_COST": 0}, 100, "SparseBorder", "DenseRest"),
    "no tail": (SPARSE, 1000, "SparseBorder", "SparseRest"),
    "tail": (SPARSE, 8, "SparseBorder", "SparseRest"),
    "all tail": (SPARSE, -1, "SparseBorder", "SparseRest"),
}


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    """BLAS's threads wait for each other far longer than these small products take."""
    with serial_blas():
        yield


@pytest.fixture(params=WAYS)
def build(request, monkeypatch):
    """Makes a structure that takes one way, in several panels and batches."""
    settings, most_entries, *kinds = WAYS[request.param]
    for name, value in settings.items():
        monkeypatch.setattr(plan, name, value)
    monkeypatch.setattr(ordering, "MOST_SPARSE_ENTRIES", most_entries)
    monkeypatch.setattr(border, "PANEL_CELLS", 0)
    monkeypatch.setattr(border, "FEWEST_PANEL_ROWS", 16)
    monkeypatch.setattr(cliques, "BATCH_PAIRS", 50)

    def built(groups):
        structure = Structure(groups, ROOM)
        if len(groups) > 1:
            assert [type(structure.border).__name__, type(structure.rest).__name__] == kinds
        return structure

    return built


def problem(shape):
    rng = np.random.default_rng(1)
    groups = []
    loadings = []
    for levels, width, is_constant in SHAPES[shape]:
        rows = np.arange(ROWS) if shape.startswith("nested") else rng.permutation(ROWS)
        groups.append(Grouped(rows % levels, levels, width))
        loadings.append(rng.normal(size=(width, 1 if is_constant else ROWS)))
    weight = rng.uniform(0.2, 2, ROWS)
    weight[::17] = -0.01
    return groups, loadings, weight


def effects_of_rows(groups):
    start = 0
    for group in groups:
        yield start + group.members * group.width + np.arange(group.width)[:, None]
        start += group.levels * group.width


def dense(groups, loadings, weight):
    a = np.zeros((len(weight), sum(group.levels * group.width for group in groups)))
    for effects, loading in zip(effects_of_rows(groups), loadings, strict=True):
        a[np.arange(len(weight)), effects] = loading
    return a, np.eye(a.shape[1]) + a.T * weight @ a


@pytest.mark.parametrize("zero", [None, 0, -1])
@pytest.mark.parametrize("shape", SHAPES)
def test_everything_agrees_with_dense_matrices(build, shape, zero):
    groups, loadings, weight = problem(shape)
    if zero is not None:
        loadings[zero][0] = 0
    a, h = dense(groups, loadings, weight)
    inverse = np.linalg.inv(h)
    structure = build(groups)
    b = np.random.default_rng(2).normal(size=(structure.size, 3))
    assert_allclose(structure.times(loadings, b[:, 0]), a @ b[:, 0], atol=1e-11)
    assert_allclose(structure.transposed(loadings, weight), a.T @ weight, atol=1e-11)

    factor = structure.factorise(loadings, weight)
    # A later factorisation must leave this one alone.
    structure.factorise(loadings, 2 * weight).row_solves()
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(h)[1], abs=1e-10)
    for solves, effects in zip(factor.row_solves(), effects_of_rows(groups), strict=True):
        assert_allclose(solves, (a @ inverse)[np.arange(ROWS), effects], atol=1e-11)
    for blocks, group, span in zip(factor.level_blocks(), groups, structure.spans, strict=True):
        own = inverse[span, span].reshape(group.levels, group.width, group.levels, group.width)
        assert_allclose(blocks, np.einsum("lalb->lab", own), atol=1e-11)
    assert_allclose(factor.solve(b), inverse @ b, atol=1e-11)
    assert_allclose(factor.solve(b[:, 0]), inverse @ b[:, 0], atol=1e-11)

    again = build(groups).factorise(loadings, weight)
    assert again.log_determinant == factor.log_determinant
    assert_array_equal(np.vstack(again.row_solves()), np.vstack(factor.row_solves()))


@pytest.mark.parametrize("shape", ["slopes", "crossed", "five"])
def test_there_is_a_factor_just_when_the_matrix_is_positive_definite(build, shape):
    groups, loadings, weight = problem(shape)
    structure = build(groups)
    a, _ = dense(groups, loadings, weight)
    edge = np.full(ROWS, -1 / np.linalg.eigvalsh(a.T @ a)[-1])
    assert structure.factorise(loadings, 0.999 * edge) is not None
    assert structure.factorise(loadings, 1.001 * edge) is None
    for bad in (np.nan, np.inf, -1e6):
        weight[3] = bad
        assert structure.factorise(loadings, weight) is None


def test_an_exactly_singular_matrix_has_no_factor(build):
    groups = [Grouped(np.arange(4), 4, 1), Grouped(np.arange(4) // 2, 2, 1)]
    assert build(groups).factorise([np.zeros((1, 1)), np.ones((1, 1))], np.full(4, -0.5)) is None


def test_what_fills_in_too_much_is_refused_and_the_same_levels_nested_are_not():
    rows = np.arange(16_000)
    small = Grouped(rows % 3, 3, 1)
    widest = Grouped(rows % 4000, 4000, 1)
    room = 1.2e7
    Structure([small, widest, Grouped(rows % 2000, 2000, 1)], room)
    crossed = Grouped(np.random.default_rng(3).permutation(rows) % 2000, 2000, 1)
    with pytest.raises(TooLarge) as refusal:
        Structure([small, widest, crossed], room)
    assert refusal.value.group == 2
    assert refusal.value.bytes > room


def test_a_lone_factor_can_be_too_large():
    with pytest.raises(TooLarge) as refusal:
        Structure([Grouped(np.arange(1000), 1000, 10_000)], ROOM)
    assert refusal.value.group == 0
