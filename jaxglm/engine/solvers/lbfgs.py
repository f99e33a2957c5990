"""L-BFGS from Optax, for models whose information matrix is too large to factor."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.solvers.line_search import Acceptance, line_search
from jaxglm.engine.solvers.objective import Evaluation, Objective, SolverResult, Status
from jaxglm.runtime.fork import require_unforked
from jaxglm.runtime.parts import default_device

MAX_ITERATIONS = 3000
_STEP_SHARE = 0.1
"""Of the tolerance. A step falls short of Newton's, so it understates the distance that is left."""
_MEMORY = 30


def _transform() -> Any:
    import optax  # slow to import, and most fits never come here

    return optax.scale_by_lbfgs(memory_size=_MEMORY)


@jax.jit
def _direction(gradient: jax.Array, state: Any, position: jax.Array) -> tuple[jax.Array, Any]:
    return _transform().update(gradient, state, position)


@contextlib.contextmanager
def _for_optax(device: jax.Device | None) -> Iterator[None]:
    require_unforked()
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"), default_device(device):
        yield


def lbfgs(
    objective: Objective,
    x: np.ndarray,
    point: Evaluation,
    constraints: Constraints,
    scale: np.ndarray,
    tolerance: float,
    max_iterations: int,
    device: jax.Device | None = None,
) -> SolverResult:
    """`objective` must give only the diagonal of its information, which sets the units of the search."""
    active = ~constraints.fixed & (point.information > 0)
    unit = np.where(active, 1 / np.sqrt(np.where(active, point.information, 1)), 0)
    across = np.linalg.qr((constraints.rows * unit).T).Q
    padding = (0, (1 << len(x).bit_length()) - len(x))  # few sizes, so few compiles
    position = np.zeros(len(x))
    no_edge = np.zeros(len(x), bool)
    with _for_optax(device):
        state = _transform().init(np.pad(position, padding))
    for iteration in range(1, max_iterations + 1):
        gradient = point.gradient * unit
        gradient -= across @ (across.T @ gradient)
        with _for_optax(device):
            descent, state = _direction(np.pad(-gradient, padding), state, np.pad(position, padding))
        move = -np.asarray(descent)[: len(x)]
        if move @ gradient <= 0:
            move = gradient
        size = np.abs(move * unit * scale).max()
        if max(size, np.abs(gradient * unit * scale).max()) < _STEP_SHARE * tolerance:
            return SolverResult(x, point, Status.CONVERGED, iteration, no_edge)
        found = line_search(objective, x, point, move * unit, size, Acceptance(by_slope=True))
        if found is None:
            return SolverResult(x, point, Status.NO_PROGRESS, iteration, no_edge)
        position += found.length * move
        x, point = found.x, found.point
    return SolverResult(x, point, Status.ITERATION_LIMIT, max_iterations, no_edge)
