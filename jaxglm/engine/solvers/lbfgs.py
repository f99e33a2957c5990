"""L-BFGS from Optax, for models whose information matrix is too large to factor."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxglm.engine.objectives.likelihood import Evaluation, Likelihood
from jaxglm.engine.solvers.newton import Constraints, SolverResult, Status
from jaxglm.runtime.fork import require_unforked
from jaxglm.runtime.parts import default_device

MAX_ITERATIONS = 3000
_TOLERANCE = 1e-9
_MEMORY = 30


def _transform() -> Any:
    import optax  # slow to import, and most fits never come here

    return optax.scale_by_lbfgs(memory_size=_MEMORY)


@jax.jit
def _direction(gradient: jax.Array, state: Any, position: jax.Array) -> tuple[jax.Array, Any]:
    return _transform().update(gradient, state, position)


@contextlib.contextmanager
def _for_optax(device: Any) -> Iterator[None]:
    require_unforked()
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"), default_device(device):
        yield


def lbfgs(
    likelihood: Likelihood, x: np.ndarray, point: Evaluation, constraints: Constraints, scale: np.ndarray
) -> SolverResult:
    """`likelihood` must leave out cross products. Its diagonal sets the units of the search."""
    active = ~constraints.fixed & (point.information > 0)
    unit = np.where(active, 1 / np.sqrt(np.where(active, point.information, 1)), 0)
    across = np.linalg.qr((constraints.rows * unit).T).Q
    padding = (0, (1 << len(x).bit_length()) - len(x))  # few sizes, so few compiles
    position, status, iteration = np.zeros(len(x)), Status.ITERATION_LIMIT, 0
    device = likelihood.design.placement.device()
    with _for_optax(device):
        state = _transform().init(np.pad(position, padding))
    while iteration < MAX_ITERATIONS:
        iteration += 1
        gradient = point.gradient * unit
        gradient -= across @ (across.T @ gradient)
        with _for_optax(device):
            descent, state = _direction(np.pad(-gradient, padding), state, np.pad(position, padding))
        move = -np.asarray(descent)[: len(x)]
        if move @ gradient <= 0:
            move = gradient
        if max(np.abs(move * unit * scale).max(), np.abs(gradient * unit * scale).max()) < _TOLERANCE:
            status = Status.CONVERGED
            break
        length = 1.0
        while length > 1e-15:
            trial = likelihood.evaluate(x + length * move * unit, observed=False)
            # Near the optimum the values differ by rounding alone, so the slope decides.
            level = trial.value >= point.value - 1e-12 * abs(point.value)
            if trial.is_finite and level and (trial.gradient * unit) @ move >= -0.9 * (gradient @ move):
                break
            length /= 2
        else:
            status = Status.NO_PROGRESS
            break
        x, position, point = x + length * move * unit, position + length * move, trial
    return SolverResult(x, point, status, iteration, np.zeros(len(x), bool))
