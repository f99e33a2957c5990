"""Rao's statistic for a joint model with further terms, at the fit without them."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.algebra.information import Information
from jaxglm.engine.estimation.joint.effects import Effects, likelihood_of
from jaxglm.engine.estimation.joint.problem import JointProblem, JointSolution, JointStart, Part
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.objectives.joint_likelihood import JointLikelihood
from jaxglm.engine.solvers.quasi_newton import QuasiNewton


class Score(NamedTuple):
    """`statistic` is NaN unless the observed information is positive definite."""

    statistic: float
    df: int


def _parts(fitted: JointSolution, designs: list[Design]) -> list[Part]:
    parts = []
    for name, design in zip(fitted.density.predictors, designs, strict=True):
        informed = design
        if fitted.density.zeros == "hurdle" and name != "zero":
            informed = design.with_repeats(lambda rows: rows.repeats * (rows.response > 0))
        parts.append(Part.of(design, informed, Constraints.none(design.size)))
    return parts


def _quadratic_form(gradient: np.ndarray, information: Information, active: np.ndarray) -> float:
    inverse = information.invert(active)
    return np.nan if inverse is None else float(gradient @ (inverse @ gradient))


def _with_effects(
    problem: JointProblem, start: JointStart, fitted: JointSolution, effects: Effects, nodes: int
) -> float:
    likelihood = dataclasses.replace(likelihood_of(problem, start, effects), nodes=nodes)
    of_scales = slice(fitted.scalars.stop, None)
    x = np.append(start.x, fitted.x[of_scales])
    if fitted.inverse is None or (point := likelihood.evaluate(x, None)) is None:
        return np.nan
    # A scale on its boundary has no error, and stays where it is.
    errors = np.sqrt(fitted.inverse.variances()[of_scales])
    units = np.append(~start.constraints.resized(len(start.x)).fixed / start.scale(len(start.x)), errors)
    directions = np.diag(units)[:, units > 0]
    solver = QuasiNewton(likelihood.evaluate, likelihood.rough_information, directions)
    information = solver.measured(point, likelihood.rough_information(point, directions))
    return _quadratic_form(
        point.gradient @ directions, Information.of(information), np.ones(len(information), bool)
    )


def joint_score(
    problem: JointProblem, fitted: JointSolution, designs: list[Design], effects: Effects | None, nodes: int
) -> Score:
    """The larger model's `designs` have the `fitted` predictors as offsets. Call it in float64."""
    x = np.append(np.zeros(sum(design.size for design in designs)), fitted.x[fitted.scalars])
    start = dataclasses.replace(fitted.start, parts=_parts(fitted, designs), x=x)
    df = int((~start.constraints.fixed).sum() - (~fitted.start.constraints.fixed).sum())
    if df <= 0:
        return Score(np.nan, df)
    if effects is not None:
        problem = dataclasses.replace(problem, density=fitted.density)
        return Score(_with_effects(problem, start, fitted, effects, nodes), df)
    point = JointLikelihood(tuple(designs), fitted.density).evaluate(x, observed=True)
    active = ~start.constraints.resized(len(x)).fixed
    return Score(_quadratic_form(point.gradient, point.information, active), df)
