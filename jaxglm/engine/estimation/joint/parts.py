"""The maximum of a likelihood with further formulas and no random effect."""

from jaxglm.engine.estimation.joint.plateaus import find_plateaus
from jaxglm.engine.estimation.joint.problem import JointProblem, JointSolution, start_of
from jaxglm.engine.objectives.joint_likelihood import JointLikelihood
from jaxglm.engine.solvers.newton import NewtonControl, newton
from jaxglm.engine.solvers.objective import Status
from jaxglm.errors import InputError

MAX_ITERATIONS = 300
"""A coefficient on its way to infinity gains only 1 at each step."""


def no_start(problem: JointProblem) -> InputError:
    family = problem.density.family
    return InputError(
        f"No starting values give a finite {family.name} likelihood with the {family.link.name} link. Check "
        "the offsets, add an intercept to each formula, or change the link."
    )


def maximise_parts(problem: JointProblem) -> JointSolution:
    start = start_of(problem)
    likelihood = JointLikelihood(tuple(part.design for part in start.parts), problem.density)
    constraints = start.constraints.resized(len(start.x))
    scale = start.scale(len(start.x))
    if not (point := likelihood.evaluate(start.x, observed=True)).is_finite:
        raise no_start(problem)
    stopping = problem.settings.stopping
    control = NewtonControl(stopping.tolerance, stopping.limit(MAX_ITERATIONS), has_plateaus=True)
    result = newton(likelihood, start.x, point, ~constraints.fixed, constraints, scale, control)
    point = result.point if result.point.observed else likelihood.evaluate(result.x, observed=True)
    plateaus = find_plateaus(start, result.x, point.information, constraints, scale)
    status = Status.CONVERGED if result.status is Status.UNBOUNDED else result.status
    if not plateaus.is_identified and status is not Status.ITERATION_LIMIT:
        status = Status.UNIDENTIFIED
    return JointSolution(
        start=start,
        density=problem.density,
        x=result.x,
        value=float(point.value),
        inverse=plateaus.inverse,
        direction=plateaus.direction,
        space=plateaus.space,
        flat=plateaus.flat,
        status=status,
        iterations=start.pilot.iterations + result.iterations,
    )
