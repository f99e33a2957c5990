"""Posing and solving a joint model."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxglm.design.coding import Coding
from jaxglm.design.encoding import Encoded, encode
from jaxglm.design.frames import Frame
from jaxglm.design.limits import check_stacked, refusing_if_memory_runs_out
from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.estimation.joint.effects import Effects, EffectSolution, maximise_effects
from jaxglm.engine.estimation.joint.parts import maximise_parts
from jaxglm.engine.estimation.joint.problem import JointProblem, JointSolution
from jaxglm.engine.estimation.solution import Start
from jaxglm.engine.matrix.placement import computing_on
from jaxglm.errors import InputError
from jaxglm.formula.terms import Formula
from jaxglm.models.coordinates import working_constraints
from jaxglm.models.joint.groups import (
    TermRows,
    check_distinct,
    check_identified,
    structure_of,
    term_rows,
    working_scale,
)
from jaxglm.models.joint.random_smooths import RandomSmooths, random_smooths
from jaxglm.models.prepare import Prepared, is_count_panel
from jaxglm.models.state import pose, require_factorable

_MOST_COEFFICIENTS = 3_000
_NO_OVERDISPERSION = 1e-3


def is_joint(prepared: Prepared) -> bool:
    formula = prepared.recipe.formula
    return not is_count_panel(formula, prepared.options) if formula.effects else bool(prepared.recipe.further)


def further_offset(formula: Formula, frame: Frame) -> np.ndarray | None:
    offsets = [np.asarray(frame.values[node.key], float) for node in formula.offsets]
    return sum(offsets[1:], offsets[0]) if offsets else None


def _encoded(prepared: Prepared, coding: Coding) -> Encoded:
    formula = coding.formula
    frames = prepared.frames.map(
        lambda frame: dataclasses.replace(frame, offset=further_offset(formula, frame))
    )
    return encode(frames, coding, prepared.read.size, prepared.encoded.design.placement)


class Random(NamedTuple):
    """`to_user` has a matrix for each of the `terms`, which takes its working effects to those that users
    see.
    """

    terms: list[TermRows]
    to_user: list[np.ndarray]
    smooths: RandomSmooths
    effects: Effects


class Outcome(NamedTuple):
    joint: JointSolution
    effects: EffectSolution | None


@dataclass(frozen=True)
class Posed:
    """`encoded` has the mean's design and then each further formula's."""

    prepared: Prepared
    encoded: dict[str, Encoded]
    problem: JointProblem
    random: Random | None

    def constraints(self, part: str, zeros: np.ndarray, rows: np.ndarray | None = None) -> Constraints:
        """That the part's coefficients at `zeros`, and `rows` times them, are 0."""
        if part == "mean" and self.random is not None:
            zeros = np.union1d(zeros, self.random.smooths.zeros)
        own = self.encoded[part]
        return working_constraints(own.standardization, own.design.size, zeros.astype(int), rows, 0.0)

    def _maximised(self, problem: JointProblem) -> Outcome:
        with refusing_if_memory_runs_out(self.prepared.coding):
            if self.random is None:
                return Outcome(maximise_parts(problem), None)
            with computing_on(self.prepared.options.device), np.errstate(all="ignore"):
                found = maximise_effects(problem, self.random.effects)
        return Outcome(found.joint, found)

    def solve(self, constraints: Mapping[str, Constraints] | None = None) -> Outcome:
        """Inside any `constraints`, by part.

        A negative binomial that ends at alpha = 0 is fitted again as that.
        """
        mean, *further = (
            (constraints or {}).get(part) or self.constraints(part, np.arange(0)) for part in self.encoded
        )
        settings = dataclasses.replace(self.problem.settings, constraints=mean)
        problem = dataclasses.replace(self.problem, settings=settings, constraints=tuple(further))
        outcome = self._maximised(problem)
        joint = outcome.joint
        boundary = problem.density.family.at_boundary
        if boundary is None or not problem.density.scalars:
            return outcome
        if not (
            joint.flat[joint.scalars].all() and np.exp(joint.x[joint.scalars]).max() < _NO_OVERDISPERSION
        ):
            return outcome
        likelihood = dataclasses.replace(problem.likelihood, family=boundary, fixed_parameters=())
        density = dataclasses.replace(problem.density, family=boundary, fixed=())
        return self._maximised(dataclasses.replace(problem, likelihood=likelihood, density=density))


def _check_options(prepared: Prepared) -> None:
    options = prepared.options
    subject = "a random effect" if prepared.recipe.formula.effects else f"`{options.further_arguments[0]}`"
    if options.penalty or options.monotone or options.restrict:
        raise InputError(
            f"`penalty`, `monotone` and `restrict` are not supported beside {subject}. Leave them out."
        )
    if options.solver == "lbfgs":
        raise InputError(f'solver="lbfgs" is not supported beside {subject}. Leave `solver` out.')
    if options.mixing not in (None, "normal"):
        raise InputError(
            f'mixing="{options.mixing}" is for a lone random intercept in a "poisson" or "nb2" model with '
            "the log link, "
            "and nothing further. Leave `mixing` out."
        )
    smooths = [term for term in prepared.coding.terms if term.is_smooth]
    if smooths and not prepared.recipe.formula.effects:
        raise InputError(
            f"In `glm`, a smooth such as `{smooths[0].name}` cannot go with {subject}. Write it as `ns()`."
        )
    if options.hurdle is not None:
        zeros = prepared.frames.sum(lambda frame: int((frame.response == 0).sum()))
        if zeros in (0, prepared.read.size):
            response = prepared.recipe.formula.response
            raise InputError(
                f"`hurdle` needs both zeros and claims, but `{response and response.title}` has "
                f"{'only' if zeros else 'no'} zeros. Leave it out."
            )


def _random(prepared: Prepared) -> Random:
    formula = prepared.recipe.formula
    density = prepared.options.density
    if prepared.coding.size > _MOST_COEFFICIENTS:
        raise InputError(
            f"`glmm` takes at most {_MOST_COEFFICIENTS:,} coefficients. Write the widest factor as `(1 | "
            "factor)`."
        )
    terms = term_rows(formula, prepared.slopes, prepared.frames)
    check_identified(prepared, terms, bool(density.scalars or density.varies))
    structure = structure_of(terms)
    groups, to_user = zip(*(working_scale(formula, prepared.slopes, term) for term in terms), strict=True)
    check_distinct(terms, groups)
    smooths = random_smooths(prepared)
    basis = (
        prepared.encoded.standardization.to_working(smooths.basis) if smooths.basis.size else smooths.basis
    )
    is_exact = formula.has_lone_intercept and not smooths.smooths and not prepared.recipe.further
    return Random(
        terms, list(to_user), smooths, Effects(structure, list(groups), smooths.scales, basis, is_exact)
    )


def pose_joint(prepared: Prepared, start: Start | None = None) -> Posed:
    """`start` holds users' coefficients. Only the mean's are used, for the first stage."""
    _check_options(prepared)
    encoded = {"mean": prepared.encoded} | {
        part: _encoded(prepared, coding) for part, coding in prepared.further.items()
    }
    for own in encoded.values():
        require_factorable(own.design, "A further formula or a random effect")
    if prepared.further:
        check_stacked(
            [prepared.coding, *prepared.further.values()], [own.design.layout for own in encoded.values()]
        )
    random = _random(prepared) if prepared.recipe.formula.effects else None
    start = start and Start(start.coefficients[: prepared.coding.size])
    likelihood, settings = pose(prepared, start, "newton")
    further = tuple(own.design for own in encoded.values())[1:]
    return Posed(
        prepared, encoded, JointProblem(likelihood, settings, prepared.options.density, further, ()), random
    )
