"""Covariance matrices other than the model's own: observed, robust and clustered."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxglm.design.frames import Frame
from jaxglm.design.roles import column_node
from jaxglm.engine.algebra.information import Covariance
from jaxglm.engine.estimation.solution import Solution
from jaxglm.engine.matrix.rowwise import apply_rows
from jaxglm.engine.matrix.sweep import Columns, RowTerms
from jaxglm.engine.objectives.likelihood import constrain, row_score, slope_in
from jaxglm.errors import InputError, listing, warn
from jaxglm.families.base import Family, with_slope
from jaxglm.models.residuals import LEVERAGE_ROUNDING, leverage
from jaxglm.models.rows import Rows, RowSource, nodes_for
from jaxglm.models.state import FitState, require_factorable

KINDS = ("expected", "observed", "HC0", "HC1", "HC3")
_VANISHED = 1e-6
"""A sandwich variance below this share of the model's own is rounding error, or little more."""
_BATCH_ENTRIES = 2**21
"""How many clusters' scores, times coefficients, are made dense at a time."""


@dataclass(frozen=True)
class _Scores:
    """Each row's score in the linear predictor and, if `joint`, in the free extra parameters."""

    family: Family
    joint: bool

    def __call__(self, eta: Array, y: Array, w: Array, shared: Array) -> tuple[Array, ...]:
        family = self.family
        if not self.joint:
            return (row_score(family, eta, y, w, shared),)

        def density(eta: Array, free: Array) -> Array:
            return family.log_density(
                y, family.link.mean(eta), w, constrain(family.parameters, free), jnp.ones(())
            )

        extra = (
            slope_in(lambda free: density(eta, free), shared, i)[1] for i in range(len(family.parameters))
        )
        return (with_slope(lambda eta: density(eta, shared), eta)[1], *extra)


@dataclass(frozen=True)
class _Meat:
    scores: _Scores

    def __call__(self, eta: Array, rows: Columns, shared: Array) -> RowTerms:
        inflation = rows.aux_columns[0] if rows.aux_columns else jnp.ones_like(eta)
        first, *others = (score * inflation for score in self.scores(eta, rows.response, rows.weight, shared))
        return RowTerms(
            tuple(a * b for a in others for b in others), tuple(first * s for s in others), first**2
        )


def known_inverse(state: FitState, observed: bool = False) -> Covariance:
    require_factorable(state.likelihood.design, "This covariance")
    inverse = state.information.inverse(observed)
    if inverse is None:
        raise InputError(
            "The information matrix is not positive definite here, so there is no such covariance."
        )
    return inverse


def unit_inverse(state: FitState) -> Covariance:
    """The inverse of X'WX, for users' coefficients."""
    require_factorable(state.likelihood.design, "Leverage")
    solution = state.solution
    inverse = state.information.inverse_of(
        solution.at_fitted_parameters.evaluate(solution.coefficients, False)
    )
    if inverse is None:
        raise InputError("The information matrix is not positive definite here, so there are no leverages.")
    return state.coordinates.covariance(inverse)


def _scoring(solution: Solution, inverse: Covariance) -> tuple[_Scores, np.ndarray]:
    joint = len(inverse.diagonal) > solution.layout.coefficient_count
    shared = solution.x[solution.layout.family] if joint else solution.fitted.theta
    return _Scores(solution.held.family, joint), shared


def robust(state: FitState, source: RowSource, kind: str) -> np.ndarray:
    inverse = known_inverse(state)
    design = state.solution.design
    mean = state.solution.layout.mean
    scores, shared = _scoring(state.solution, inverse)
    if kind == "HC3":
        hat = unit_inverse(state)
        model = source.model

        def inflation(frame: Frame) -> dict[str, tuple[np.ndarray]]:
            room = 1 - leverage(Rows(model, frame), hat)
            return {"aux_columns": (np.where(room > LEVERAGE_ROUNDING, 1 / room, np.nan),)}

        design = design.with_columns(inflation, source.frames)
    corner, cross, meat = design.sweep(_Meat(scores), state.solution.coefficients, shared)
    if not np.isfinite(meat.dense).all():
        raise InputError(
            'Some row has leverage 1, as the only one in its level, so HC3 is undefined. Use "HC1".'
        )
    meat = meat.extended(cross, corner.reshape(len(cross), len(cross)))
    working = inverse @ (meat @ inverse.matrix())
    rows = state.prepared.rows
    rank = state.solution.rank
    factor = (rows / (rows - rank) if rows > rank else np.nan) if kind == "HC1" else 1.0
    return state.coordinates.to_user(state.coordinates.to_user(working).T)[mean, mean] * factor


def clustered(state: FitState, source: RowSource, cluster: str) -> np.ndarray:
    inverse = known_inverse(state)
    scores, shared = _scoring(state.solution, inverse)
    source, grouping = source.grouped(cluster, "cluster")

    def by_cluster(rows: Rows) -> tuple[np.ndarray, sparse.csr_array]:
        first, *others = (
            rows.frame.counted(np.where(rows.at_limit, 0, score))
            for score in apply_rows(scores, rows.link, rows.response, rows.weight, shared=shared)
        )
        terms = sparse.hstack([rows.design * first[:, None], *(sparse.csr_array(s[:, None]) for s in others)])
        cells, member = np.unique(grouping.cells(rows.frame), return_inverse=True)
        return cells, _membership(member, len(cells)) @ terms

    cells, sums = zip(*source.gather(by_cluster), strict=True)
    clusters, member = np.unique(np.concatenate(cells), return_inverse=True)
    if len(clusters) < 2:
        raise InputError(f"`{cluster}` has one value on the fitted rows. Clustering needs several clusters.")
    totals = (_membership(member, len(clusters)) @ sparse.vstack(sums)).tocsr()
    bread = state.coordinates.covariance(inverse)
    result = np.zeros((state.solution.design.size,) * 2)
    step = max(1, _BATCH_ENTRIES // max(1, state.solution.design.size))
    for start in range(0, len(clusters), step):
        influence = (bread @ totals[start : start + step].T.toarray())[state.solution.layout.mean]
        result += influence @ influence.T
    return result * len(clusters) / (len(clusters) - 1)


def covariance(state: FitState, source: RowSource, kind: str, cluster: str | None) -> np.ndarray:
    """A robust or clustered covariance, with a warning where the fit has left it nothing to measure."""
    matrix = robust(state, source, kind) if cluster is None else clustered(state, source, cluster)
    estimates = source.model.estimates
    vanished = matrix.diagonal() < _VANISHED * estimates.known_covariance().variances()
    if cluster is not None:
        vanished |= _within_one_cluster(source, cluster)
    if (vanished := vanished & estimates.estimable).any():
        names = listing(f"`{source.model.coding.names[i]}`" for i in np.flatnonzero(vanished))
        unit = "row" if cluster is None else f"cluster of `{cluster}`"
        advice = "Merge levels" if cluster is None else "Cluster by a finer column"
        warn(
            f"The sandwich standard error of {names} is far too small: the model gives a {unit} its own "
            f"mean, so no residual is left there to measure it by. {advice}, or use the model's own errors."
        )
    return matrix


def _within_one_cluster(source: RowSource, cluster: str) -> np.ndarray:
    """The coefficients of a factor that is the cluster itself."""
    columns = [node.key for node in nodes_for(source.table, cluster, "cluster")]
    coding = source.model.coding
    result = np.zeros(coding.size, bool)
    for term in coding.terms:
        own = {key for factor in term.rating_factors for key in (factor.key, column_node(factor.name).key)}
        if term.has_only_factors and set(columns) <= own:
            result[term.positions] = True
    return result


def _membership(member: np.ndarray, count: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(member)), (member, np.arange(len(member)))), (count, len(member)))
