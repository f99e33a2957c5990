"""A joint fit's outcome becomes a model."""

import dataclasses

import numpy as np
from scipy import linalg

from jaxglm.design.standardization import Standardization
from jaxglm.engine.algebra.information import Covariance
from jaxglm.engine.estimation.joint.effects import EffectSolution
from jaxglm.engine.estimation.joint.plateaus import FAR_TRAVEL, TAKES_PART
from jaxglm.engine.estimation.joint.problem import JointSolution
from jaxglm.families.parameters import ParameterEstimate
from jaxglm.models.coordinates import Coordinates
from jaxglm.models.joint.notes import with_notes
from jaxglm.models.joint.record import Joint, RandomTerm
from jaxglm.models.joint.smooth_summaries import summarise_random_smooths
from jaxglm.models.joint.solving import Outcome, Posed, Random
from jaxglm.models.model import Estimates, Model


def _whole_inverse(outcome: Outcome, random: Random | None) -> Covariance | None:
    """With the smooths' random coefficients among the mean's."""
    inverse = outcome.joint.inverse
    effects = outcome.effects
    if inverse is None or effects is None or random is None or not len(effects.smooth):
        return inverse
    basis = random.effects.smooth_basis
    factor = np.pad(inverse.factor, ((0, 0), (0, len(effects.spherical))))
    factor[: len(basis)] += (basis * effects.deviations) @ effects.spherical_factor(inverse)
    return Covariance(inverse.diagonal, factor)


def _level_coefficients(
    joint: JointSolution, span: slice, standardization: Standardization
) -> tuple[np.ndarray, np.ndarray]:
    """One part's infinite direction, and which of users' coefficients the likelihood is level in.

    Both are judged on users' coefficients, since a slope about its centre moves the working intercept too.
    """
    scale = joint.start.scale(len(joint.x))[span]
    sizes = scale.copy()
    columns = standardization.columns
    sizes[columns] = np.linalg.norm(np.linalg.inv(standardization.matrix) * scale[columns, None], axis=0)
    direction = standardization.to_user(joint.direction[span])
    travel = np.abs(direction) * sizes
    direction *= (travel > FAR_TRAVEL) / travel.max(initial=FAR_TRAVEL)
    is_level = np.linalg.norm(standardization.to_user(joint.space[span]), axis=1) * sizes > TAKES_PART
    return standardization.to_working(direction), is_level


def _estimates(posed: Posed, outcome: Outcome, inverse: Covariance | None) -> Estimates:
    joint = outcome.joint
    pilot = joint.start.pilot
    x = joint.x.copy()
    if outcome.effects is not None and posed.random is not None:
        x[: pilot.design.size] += posed.random.effects.smooth_basis @ outcome.effects.smooth
    size = joint.start.coefficient_count
    pieces = []
    directions = []
    is_level = np.zeros(size, bool)
    first = 0
    for part, encoded in zip(joint.start.parts, posed.encoded.values(), strict=True):
        span = slice(first, first + part.design.size)
        is_pilots = not first and joint.density.zeros != "hurdle" and part is joint.start.parts[0]
        infinite, is_level[span] = _level_coefficients(joint, span, encoded.standardization)
        own = [*(pilot.directions if is_pilots else ()), *([infinite] if infinite.any() else ())]
        solution = dataclasses.replace(
            pilot,
            objective=pilot.objective.on(part.design),
            x=x[span],
            nulls=pilot.nulls if is_pilots else part.nulls,
            remaining_nulls=part.nulls,
            directions=own,
        )
        pieces.append(
            Coordinates(encoded.standardization, solution).estimates(inverse and inverse.part(span))
        )
        directions += [np.pad(direction, (first, size - span.stop)) for direction in pieces[-1].directions]
        first = span.stop
    covariances = [piece.covariance for piece in pieces if piece.covariance is not None]
    return Estimates(
        finite=np.concatenate([piece.finite for piece in pieces]),
        covariance=inverse
        and Covariance(
            np.concatenate([own.diagonal for own in covariances]),
            np.vstack([own.factor for own in covariances]),
        ),
        aliased=np.concatenate([piece.aliased for piece in pieces]) | is_level,
        empty=np.concatenate([piece.empty for piece in pieces]),
        nulls=linalg.block_diag(*(piece.nulls for piece in pieces)).reshape(
            size, sum(piece.nulls.shape[1] for piece in pieces)
        ),
        directions=tuple(directions),
        least_move=0.1 if joint.direction.any() else 0.0,
    )


def _random_terms(random: Random, effects: EffectSolution, factor: np.ndarray) -> list[RandomTerm]:
    """`factor` has a row for each scale."""
    scales = effects.scales
    theta = effects.joint.x[effects.joint.scalars.stop :]
    terms = []
    rows = zip(
        random.terms,
        random.to_user,
        scales.groups,
        scales.triangles(theta),
        scales.split(factor)[0],
        strict=True,
    )
    for term, to_user, scale, triangle, own in rows:
        root = to_user @ triangle
        halves = np.array([to_user @ scale.triangle(unit) @ root.T for unit in np.eye(len(own))])
        slopes = halves + halves.swapaxes(1, 2)
        estimated = scale.pattern | scale.pattern.T
        terms.append(
            RandomTerm(
                term.name,
                term.effects,
                len(term.cells),
                term.columns,
                root @ root.T,
                estimated,
                np.einsum("jab,jm->abm", slopes, own),
            )
        )
    return terms


def _parameters(
    posed: Posed, joint: JointSolution, factor: np.ndarray, terms: list[RandomTerm]
) -> dict[str, ParameterEstimate]:
    found = {}
    for parameter, free, row, is_flat in zip(
        joint.density.scalars, joint.x[joint.scalars], factor, joint.flat[joint.scalars], strict=True
    ):
        value = float(parameter.constrain(free, np))
        error = float(np.linalg.norm(row)) * parameter.slope(value)
        found[parameter.name] = ParameterEstimate(value, np.nan if is_flat or not error else error)
    is_modelled = joint.density.varies and not joint.density.family.has_dispersion
    parameters = {} if is_modelled else posed.prepared.options.choice.report(found)
    if not posed.prepared.recipe.formula.has_lone_intercept:
        return parameters
    variance = ParameterEstimate(
        float(terms[0].covariance[0, 0]), float(np.linalg.norm(terms[0].factor)) or np.nan
    )
    return {"variance": variance} | parameters


def build_joint_model(posed: Posed, outcome: Outcome) -> Model:
    prepared = posed.prepared
    solution = outcome.joint
    density = solution.density
    inverse = _whole_inverse(outcome, posed.random)
    estimates = _estimates(posed, outcome, inverse)
    factor = np.zeros((len(solution.x), 0)) if inverse is None else inverse.factor
    terms = []
    method = None
    penalisation = None
    if posed.random is not None and outcome.effects is not None:
        terms = _random_terms(posed.random, outcome.effects, factor[solution.scalars.stop :])
        method = "quadrature" if outcome.effects.nodes else "laplace"
        penalisation = summarise_random_smooths(
            posed.prepared, posed.random.smooths, outcome.effects, estimates
        )
    parameter_count = (
        solution.rank + len(solution.x) - solution.scalars.stop + len(prepared.options.density.scalars)
    )
    joint = Joint(solution.x[solution.scalars], factor[solution.scalars], terms, method, parameter_count)  # type: ignore[arg-type]
    typical = density.law(
        [0.0] * (len(density.predictors) - 1) + [_mean_predictor(solution), *joint.scalars], np
    )
    model = Model(
        options=prepared.options,
        recipe=prepared.recipe,
        schema=prepared.read.schema(),
        coding=prepared.coding.joined(prepared.further, list(prepared.slopes)),
        estimates=estimates,
        family=density.family,
        theta=np.array(typical.theta, float),
        parameters=_parameters(posed, solution, joint.scalar_factor, terms),
        nobs=prepared.rows,
        rank=solution.rank,
        dropped=prepared.read.findings.dropped,
        dispersion=float(typical.dispersion),
        status=solution.status.value,
        iterations=solution.iterations,
        solver="newton" if posed.random is None else "bfgs",
        groups=max((term.levels for term in terms), default=0),
        penalisation=penalisation,
        joint=joint,
    )
    return with_notes(posed, solution, model)


def _mean_predictor(solution: JointSolution) -> float:
    """Of a dispersion formula, over the rows.

    It gives the one figure that stands for all rows' dispersion.
    """
    if not solution.density.varies:
        return 0.0
    design = solution.start.parts[-1].design
    layout = design.layout
    tables = layout.tables(solution.x[solution.scalars.start - design.size : solution.scalars.start])
    total = design.sum_on_host(lambda rows: (layout.multiply(tables, rows) + rows.offset) @ rows.repeats)
    return float(total / solution.start.pilot.rows)
