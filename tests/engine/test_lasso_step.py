"""The lasso's step on aliased columns inside constraints, checked by a linear programme."""

import numpy as np
from scipy.optimize import linprog

from jaxglm.engine.algebra.constraints import Inequalities
from jaxglm.engine.algebra.lasso_step import ElasticNet, LassoQuadratic
from jaxglm.engine.algebra.region import Region


def test_no_feasible_move_improves_the_step():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        levels = np.eye(5)[rng.integers(5, size=12)]
        columns = np.column_stack([np.ones(12), levels, rng.normal(size=(12, 2))])
        weights = rng.gamma(1, 10 ** rng.uniform(-2, 4), 12)
        curvature = columns.T * weights @ columns
        slope = columns.T * weights @ rng.normal(size=12)
        strength = np.abs(slope).max() * 10 ** rng.uniform(-3, 0)
        ratio = rng.choice([1, 0.5, 0])
        is_penalised = np.arange(8) > 0
        penalty = ElasticNet(strength * ratio * is_penalised, strength * (1 - ratio) * is_penalised)
        unit = np.eye(8)
        rows = np.vstack([np.diff(unit[1:6], axis=0), unit[6:], rng.normal(size=(3, 8)) * is_penalised])
        rows = rows[rng.random(len(rows)) < rng.choice([0, 0.5, 1])]
        equations = (unit[[2]] - unit[[3]])[: seed % 2]
        region = Region.of(Inequalities(rows, np.zeros(len(rows))), equations)

        x = LassoQuadratic(curvature, region).maximise(slope, np.zeros(8), penalty)

        assert (rows @ x > -1e-9).all()
        np.testing.assert_allclose(equations @ x, 0, atol=1e-9)
        gradient = (curvature @ x - slope + penalty.l2 * x) / strength
        sizes = penalty.l1 / strength
        split = np.hstack([unit, -unit])
        nearby = linprog(
            np.concatenate([sizes + gradient, sizes - gradient]),
            np.vstack([-rows @ split, split, -split]),
            np.concatenate([np.zeros(len(rows)), x + 1, 1 - x]),
            equations @ split,
            np.zeros(len(equations)),
        )
        assert gradient @ x + sizes @ np.abs(x) - nearby.fun < 1e-5
