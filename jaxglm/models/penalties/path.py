"""A lasso's path, and the strength that its rule chooses."""

from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from jaxglm.engine.estimation.lasso import Folds, LassoProblem, PathPoint
from jaxglm.engine.estimation.lasso_track import LassoTrack
from jaxglm.models.penalties.folds import make_folds
from jaxglm.models.penalties.options import Lasso
from jaxglm.models.prepare import Prepared
from jaxglm.models.status import warn_unless_converged

_SECONDS_BEFORE_A_BAR = 1
_TIE = 1e-10


class Chosen(NamedTuple):
    """`track` stands at the `strength`, and `path` is by column."""

    strength: float
    track: LassoTrack
    path: dict[str, list[float]] | None
    doubts: list[str]


def _columns(points: list[PathPoint], folds: Folds | None) -> dict[str, np.ndarray]:
    columns = {
        name: np.array([getattr(point, name) for point in points], float)
        for name in ("strength", "df", "deviance")
    }
    if folds is None:
        return columns | dict.fromkeys(("cv_deviance", "cv_se"), np.full(len(points), np.nan))
    shares = folds.exposures / folds.exposures.sum()
    by_fold = np.array([point.held_out for point in points]) / folds.exposures
    pooled = by_fold @ shares
    with np.errstate(invalid="ignore"):
        errors = np.sqrt((by_fold - pooled[:, None]) ** 2 @ shares / (len(shares) - 1))
    return columns | {"cv_deviance": pooled, "cv_se": errors}


def _best(criterion: np.ndarray) -> int:
    """The strongest of those that only rounding tells apart."""
    criterion = np.nan_to_num(criterion, nan=np.inf, posinf=np.inf)
    return int((criterion <= criterion.min() + _TIE * abs(criterion.min())).argmax())


def choose_strength(prepared: Prepared, problem: LassoProblem, penalty: Lasso) -> Chosen:
    """The family's parameters are held at those of the weakest strength, so that the deviances compare."""
    folds = make_folds(prepared, penalty) if penalty.rule in ("min", "1se") else None
    held = problem.null.held
    is_given = penalty.strength is not None
    strengths = np.array(penalty.strength) if is_given else problem.default_strengths(held)
    if problem.likelihood.fixed_parameters is None:
        held = problem.fit(strengths[-1], problem.first_track()).turns.coefficients.held
        strengths = strengths if is_given else problem.default_strengths(held)
    walk = tqdm(
        problem.path(held, strengths, folds),
        "Lasso path",
        len(strengths),
        leave=False,
        disable=None,
        delay=_SECONDS_BEFORE_A_BAR,
        unit="strength",
    )
    points, tracks = zip(*walk, strict=True)
    path = _columns(list(points), folds)
    if folds is not None:
        place = _best(path["cv_deviance"])
        if penalty.rule == "1se":
            place = int((path["cv_deviance"] <= path["cv_deviance"][place] + path["cv_se"][place]).argmax())
    else:
        dispersion = 1.0
        if held.family.has_dispersion:
            dispersion = problem.pearson(held, tracks[-1]) / max(prepared.rows - path["df"][-1], 1)
        cost = 2 if penalty.rule == "aic" else np.log(prepared.rows)
        place = _best(path["deviance"] / dispersion + cost * path["df"])
    statuses = [status for point in points for status in point.statuses]
    warn_unless_converged(
        statuses, "A fit on the lasso's path", "Do not rely on the strength that was chosen."
    )
    doubts = []
    if len(strengths) > 1 and place == len(strengths) - 1 and strengths[-1] > 0:
        doubts.append(
            f"The chosen strength, {strengths[place]:.4g}, is the weakest on the lasso's path, so a weaker "
            "one may do better. Give `strength` a list that goes lower, or fit without a penalty."
        )
    return Chosen(
        float(strengths[place]), tracks[place], {name: own.tolist() for name, own in path.items()}, doubts
    )
