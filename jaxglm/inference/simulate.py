"""New responses from a fit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxglm.data.opening import as_table
from jaxglm.errors import check_count
from jaxglm.families.mixing import MIXINGS
from jaxglm.models.fit import Fit, check_seed, model_of, rows_of
from jaxglm.models.grouping import find_grouping
from jaxglm.models.joint.responses import joint_distribution
from jaxglm.models.joint.rows import JointRows
from jaxglm.models.residuals import block_generator, draw
from jaxglm.models.rows import Rows, RowSource


def _shared_effects(source: RowSource, n: int, seed: int | None) -> Callable[[Rows], np.ndarray]:
    source.require_local("`simulate` with a random effect")
    model = source.model
    grouping = find_grouping(source.frames, source.model.recipe.grouping)
    cells = np.unique(np.concatenate(source.frames.gather(grouping.cells)))
    variance = model.parameters["variance"].value
    generator = block_generator(seed, len(source.frames))
    mixing = MIXINGS[str(model.options.mixing)]
    effects = mixing.draw(generator, variance, n * len(cells)) if variance else np.ones(n * len(cells))
    return lambda rows: effects.reshape(n, -1)[:, np.searchsorted(cells, grouping.cells(rows.frame))]


def _joint_columns(
    source: RowSource, n: int, seed: int | None
) -> Callable[[Rows, int], dict[str, np.ndarray]]:
    """A level's effects are drawn once for all blocks. Smooths stay at their estimates."""
    model = source.model
    assert model.joint is not None
    shared = block_generator(seed, len(source.frames))
    drawn = []
    for group, term in zip(model.recipe.formula.groups, model.joint.terms, strict=True):
        source.require_local("`simulate` with a random effect")
        grouping = find_grouping(source.frames, group)
        cells = np.unique(np.concatenate(source.frames.gather(grouping.cells)))
        # A covariance on its boundary is singular, and has no Cholesky factor.
        sizes, axes = np.linalg.eigh(term.covariance)
        root = axes * np.sqrt(np.maximum(sizes, 0))
        drawn.append((grouping, cells, shared.standard_normal((n, len(cells), len(root))) @ root.T))

    def columns(rows: Rows, number: int) -> dict[str, np.ndarray]:
        generator = block_generator(seed, number)
        own = JointRows(model, rows.frame)
        sums = np.zeros((n, len(rows)))
        for (grouping, cells, effects), values in zip(drawn, own.slopes, strict=True):
            places = np.searchsorted(cells, grouping.cells(rows.frame))
            sums += np.einsum("nia,ai->ni", effects[:, places], values)

        def responses(effects: np.ndarray) -> np.ndarray:
            law, scale, _ = joint_distribution(own, rows.weight, effects)
            return law.rvs(random_state=generator) / scale if len(rows) else np.zeros(0)

        return {f"sim_{i}": responses(effects) for i, effects in enumerate(sums, 1)}

    return columns


def simulate(fit: Fit, n: int = 1, seed: int | None = 0, *, data: Any = None) -> Any:
    """Draw new responses from the fitted distribution.

    The parameters are held at their estimates. A rate of claims or a proportion is drawn as a count and
    divided by its weight. Random effects are drawn anew for each column.

    Parameters
    ----------
    fit : Fit
        A fit whose family has a distribution to draw from, which "quasipoisson" lacks.
    n : int, default 1
        The number of responses to draw for each row.
    seed : int or None, default 0
        The seed of the random draws. None gives new ones each time.
    data : table or path, optional
        The rows to draw for, with any weights and groups. They need no response, unless it is a `cbind`,
        which gives the numbers of trials. The default is the rows used.

    Returns
    -------
    pandas.DataFrame
        The columns `sim_1` to `sim_n`, on the data's index.

    Examples
    --------
    >>> import jaxglm as jg
    >>> fit = jg.glm("y ~ zone", {"y": [1, 2, 6, 7], "zone": list("aabb")})
    >>> draws = jg.simulate(fit, n=3)
    >>> draws.shape, draws.columns.tolist()
    ((4, 3), ['sim_1', 'sim_2', 'sim_3'])
    """
    check_count("n", n)
    check_seed(seed)
    model = model_of(fit, "simulate")
    source = (
        rows_of(fit, "simulate")
        if data is None
        else RowSource.unobserved(model, as_table(data), "`simulate`")
    )
    if model.joint is not None:
        return source.series(_joint_columns(source, n, seed), "")
    effects_of = _shared_effects(source, n, seed) if model.is_mixed else lambda rows: np.ones(n)

    def columns(rows: Rows, number: int) -> dict[str, np.ndarray]:
        generator = block_generator(seed, number)
        return {
            f"sim_{i}": draw(rows, generator, rows.mean * effect)
            for i, effect in enumerate(effects_of(rows), 1)
        }

    return source.series(columns, "")
