"""A model's bounds together: whether they agree, what the engine gets of them, and which bind in the end."""

import numpy as np
import scipy  # which loads `optimize` only when it is used
from scipy import linalg

from jaxglm.design.coding import CodedTerm
from jaxglm.engine.algebra.constraints import Constraints, Inequalities
from jaxglm.engine.estimation.separation import still_in_force
from jaxglm.errors import InputError
from jaxglm.models.coordinates import working_constraints
from jaxglm.models.penalties.bounds import Bound, Stretch
from jaxglm.models.penalties.monotone import monotone_bounds
from jaxglm.models.penalties.restrict import restricted_bounds
from jaxglm.models.prepare import Prepared
from jaxglm.models.state import FitState

_INDEPENDENT = 1e-10
_HOLDS = 1e-7


def _check_agreement(term: CodedTerm, bounds: list[Bound]) -> None:
    if not any(bound.floor for bound in bounds):
        return
    both_ways = [
        (sign * bound.row, sign * bound.floor)
        for bound in bounds
        for sign in ((-1, 1) if bound.is_equation else (-1,))
    ]
    rows, ceilings = map(np.array, zip(*both_ways, strict=True))
    options = {"primal_feasibility_tolerance": 1e-10}
    if not scipy.optimize.linprog(
        np.zeros(rows.shape[1]), rows, ceilings, bounds=(None, None), options=options
    ).success:
        raise InputError(
            f"The constraints on `{term.name}` contradict each other. Loosen its `restrict`, or drop its "
            "`monotone`."
        )


def bounds_of(prepared: Prepared) -> list[Bound]:
    bounds = list(monotone_bounds(prepared))
    for name, given in (prepared.options.restrict or {}).items():
        bounds += restricted_bounds(prepared, name, given)
    for term in prepared.coding.terms:
        _check_agreement(term, [bound for bound in bounds if bound.term is term])
    return bounds


def _user_rows(bounds: list[Bound], size: int) -> Inequalities:
    rows = np.zeros((len(bounds), size))
    for row, bound in zip(rows, bounds, strict=True):
        row[bound.term.positions] = bound.row
    return Inequalities(rows, np.array([bound.floor for bound in bounds]))


def constraints_of(prepared: Prepared, bounds: list[Bound], zeros: np.ndarray | None = None) -> Constraints:
    """In working coordinates. Users' coefficients at `zeros` are 0 too."""
    standardization = prepared.encoded.standardization
    size = prepared.coding.size
    rows, targets = _user_rows([bound for bound in bounds if bound.is_equation], size)
    if len(rows) > 1:  # one may repeat another
        triangle, order = linalg.qr(rows.T, mode="r", pivoting=True)
        kept = np.sort(order[: (np.abs(triangle.diagonal()) > _INDEPENDENT).sum()])
        rows = rows[kept]
        targets = targets[kept]
    equations = working_constraints(
        standardization, size, np.arange(0) if zeros is None else zeros, rows, targets
    )
    rows, floors = _user_rows([bound for bound in bounds if not bound.is_equation], size)
    return equations.within(Inequalities(standardization.rows_to_working(rows), floors))


def _in_words(binding: list[Bound]) -> list[str]:
    """Neighbouring levels, and neighbouring stretches of a curve, are joined."""
    runs: dict[str, list[Stretch]] = {}
    for bound in binding:
        own = runs.setdefault(bound.words, [])
        if bound.place is None:
            continue
        if own and own[-1].reaches(bound.place):
            own[-1] = own[-1]._replace(stop=bound.place.stop)
        else:
            own.append(bound.place)
    return [f"{words} {' and '.join(map(str, own))}".strip() for words, own in runs.items()]


def binding_in_words(state: FitState, bounds: list[Bound]) -> list[str]:
    """Refuses a result in which aliasing may have stood in a constraint's way."""
    coefficients = state.estimates(None).finite
    limits = _user_rows(bounds, len(coefficients))
    solution = state.solution
    working = Inequalities(state.coordinates.standardization.rows_to_working(limits.rows), limits.floors)
    is_live = still_in_force(working, solution.directions, solution.nulls, solution.remaining_nulls)
    is_broken = is_live & (limits.slack(coefficients) < -_HOLDS)
    aliased = state.coordinates.user_nulls
    is_undetermined = np.abs(limits.rows @ aliased.vectors).max(axis=1, initial=0) > _HOLDS
    is_undetermined |= limits.rows[:, aliased.empty].any(axis=1)
    for bound, broken, undetermined in zip(bounds, is_broken, is_undetermined, strict=True):
        if broken or (undetermined and not bound.is_equation):
            raise InputError(
                f"The constraint on `{bound.term.name}` cannot be kept, since the rows do not determine that "
                "term: it is aliased with others, or has a level with no rows. Drop or merge what is aliased."
            )
    is_binding = is_live & limits.binding(coefficients)
    return _in_words([bound for bound, binds in zip(bounds, is_binding, strict=True) if binds])
