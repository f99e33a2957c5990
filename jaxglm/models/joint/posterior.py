"""What each level's own rows say about its effects, in a model with normal random terms."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxglm.data.columns import factorize
from jaxglm.design.frames import Frame
from jaxglm.engine.matrix.placement import computing_on
from jaxglm.engine.objectives.laplace.modes import Loadings, Mode, find_mode
from jaxglm.engine.objectives.laplace.quadrature import NODE_COUNTS, integrate
from jaxglm.engine.objectives.laplace.row_slopes import Arguments, RowSlopes
from jaxglm.errors import InputError, warn
from jaxglm.models.grouping import Grouping
from jaxglm.models.joint.groups import structure_of, term_rows
from jaxglm.models.joint.rows import JointRows, Spread
from jaxglm.models.model import Model
from jaxglm.models.predict import Request
from jaxglm.models.rows import Rows, RowSource

_NOTICEABLE = 0.02


class TermPosterior(NamedTuple):
    """For the levels at the sorted `cells` of `grouping`: the `modes`, and a normal with `means` and
    `covariances`.

    Those are given the other terms. A level's whole uncertainty includes how it trades off with them, which
    cancels in a price. Where that is larger, it is in `whole_covariances`. In an exact fit with the log link,
    the normal has the posterior's own mean multiplier.
    """

    grouping: Grouping
    cells: np.ndarray
    modes: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    whole_covariances: np.ndarray | None = None


def _root(covariance: np.ndarray) -> np.ndarray:
    """From the correlations, since a slope in large units has a variance below the others' rounding."""
    deviations = np.sqrt(covariance.diagonal())
    units = np.where(deviations > 0, deviations, 1)
    sizes, axes = np.linalg.eigh(covariance / units / units[:, None])
    return deviations[:, None] * axes * np.sqrt(np.maximum(sizes, 0))


def _given_the_others(mode: Mode) -> list[np.ndarray]:
    """For each term, the covariance of each level's spherical effects with the other terms held."""
    loadings = mode.precision.loadings
    found = []
    for group, loading in zip(loadings.structure.groups, loadings.groups, strict=True):
        sums = [
            np.bincount(group.members, a * b * mode.weight, group.levels) for a in loading for b in loading
        ]
        found.append(
            np.linalg.inv(np.transpose(sums).reshape(-1, group.width, group.width) + np.eye(group.width))
        )
    return found


def _warn_of_skew(
    rows: RowSlopes, mode: Mode, arguments: Arguments, blocks: list[np.ndarray], sizes: np.ndarray
) -> None:
    """A normal about the mode misses the posterior's skew.

    Its third derivative gives a first-order estimate of the error, in `sizes`.
    """
    loadings = mode.precision.loadings
    third = rows.changes(mode.eta, arguments)[0][2]
    shift = np.zeros(rows.size)
    for group, own, block in zip(loadings.structure.groups, loadings.groups, blocks, strict=True):
        loading = np.broadcast_to(own, (group.width, rows.size))
        spread = np.einsum("iab,bi->ai", block[group.members], loading)
        pulls = [
            np.bincount(group.members, row * (loading * spread).sum(axis=0) * third / 2, group.levels)
            for row in loading
        ]
        sizes = sizes * np.exp((loading * spread).sum(axis=0) / 2)
        shift += (spread * np.array(pulls)[:, group.members]).sum(axis=0)
    error = sizes.sum() / (sizes @ np.exp(shift)) - 1
    if abs(error) > _NOTICEABLE:
        warn(
            "Laplace's approximation takes each level's posterior as normal, and with so little data in "
            f"each that makes the posterior prices roughly {abs(error):.0%} too "
            f"{'high' if error > 0 else 'low'} in total. Check their total against the claims, or use a "
            "lone random intercept, which is exact."
        )


def _columns(rows: Rows) -> list[np.ndarray]:
    own = JointRows(rows.model, rows.frame)
    # A row that only an infinite coefficient fits says nothing of the effects.
    is_live = np.isfinite(own.predictors["mean"])
    eta, *others = own.arguments()
    return [rows.response, rows.weight, is_live * 1.0, np.where(is_live, eta, 0.0), *others]


@dataclass(frozen=True)
class JointPosterior:
    model: Model
    terms: list[TermPosterior]

    @staticmethod
    def given(source: RowSource) -> "JointPosterior":
        """The coefficients and the variances are held at their estimates."""
        model = source.model
        joint = model.joint
        assert joint is not None
        terms = term_rows(model.recipe.formula, model.coding.slopes, source.frames)
        response, weight, repeats, eta, *others = map(
            np.concatenate, zip(*source.gather(_columns), strict=True)
        )
        roots = [_root(term.covariance) for term in joint.terms]
        structure = structure_of(terms)
        loadings = Loadings(
            structure,
            [root.T @ term.values for root, term in zip(roots, terms, strict=True)],
            np.zeros((0, len(eta))),
        )
        rows = RowSlopes(model.density, response, weight, repeats)
        arguments = Arguments(others, joint.scalars)
        with computing_on(model.options.device), np.errstate(all="ignore"):
            if (mode := find_mode(rows, loadings, eta, arguments, None)) is None:
                raise InputError(
                    "The random effects have no posterior mode on these rows. Check their responses and "
                    "offsets."
                )
            integral = (
                integrate(rows, mode, arguments, NODE_COUNTS[-2]) if joint.method == "quadrature" else None
            )
            given = _given_the_others(mode)
            if integral is None and model.family.link.name == "log":
                _warn_of_skew(rows, mode, arguments, given, repeats * weight * np.exp(mode.eta))
        found = []
        whole = mode.precision.factor.level_blocks()
        for term, root, span, own, blocks in zip(terms, roots, structure.spans, given, whole, strict=True):
            modes = (mode.u + mode.remainder)[span].reshape(-1, len(root)) @ root.T
            found.append(
                TermPosterior(
                    term.grouping,
                    term.cells,
                    modes,
                    modes,
                    root @ own @ root.T,
                    root @ blocks @ root.T if len(terms) > 1 else None,
                )
            )
        if integral is not None:
            means = (
                integral.log_multiplier - integral.variance / 2
                if model.family.link.name == "log"
                else integral.mean
            )
            found[0] = found[0]._replace(means=means[:, None], covariances=integral.variance[:, None, None])
        return JointPosterior(model, found)

    def spread(self, frame: Frame) -> Spread:
        """The terms are taken as independent, and a level with no history has the prior."""
        rows = JointRows(self.model, frame)
        mean = np.zeros(frame.size)
        variance = np.zeros(frame.size)
        for own, prior, values in zip(self.terms, rows.joint.terms, rows.slopes, strict=True):
            place = own.grouping.find(
                [factorize(frame.values[node.key]) for node in own.grouping.nodes], own.cells
            )
            mean += np.einsum("ai,ia->i", values, np.pad(own.means, ((0, 1), (0, 0)))[place])
            variance += np.einsum(
                "ai,iab,bi->i",
                values,
                np.concatenate([own.covariances, prior.covariance[None]])[place],
                values,
            )
        return Spread(mean, variance)

    def adjusting(self, request: Request) -> Request:
        return dataclasses.replace(
            request, spread=self.spread, extra_variables=tuple(self.model.recipe.grouping)
        )

    def saved(self) -> dict[str, Any]:
        return {"terms": [{**term._asdict(), "grouping": list(term.grouping.levels)} for term in self.terms]}

    @staticmethod
    def restored(model: Model, saved: dict[str, Any]) -> "JointPosterior":
        terms = [
            TermPosterior(
                Grouping(group, tuple(own["grouping"])),
                np.array(own["cells"]),
                *(
                    np.array(own[name], float)
                    for name in TermPosterior._fields[2:]
                    if own.get(name) is not None
                ),
            )
            for group, own in zip(model.recipe.formula.groups, saved["terms"], strict=True)
        ]
        return JointPosterior(model, terms)
