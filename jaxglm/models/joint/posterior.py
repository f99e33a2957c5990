"""What each level's own rows say about its effects, in a model with normal random terms."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxglm.data.columns import factorize
from jaxglm.design.frames import Frame
from jaxglm.engine.matrix.placement import computing_on
from jaxglm.engine.objectives.laplace.modes import Loadings, find_mode
from jaxglm.engine.objectives.laplace.quadrature import NODE_COUNTS, integrate
from jaxglm.engine.objectives.laplace.row_slopes import Arguments, RowSlopes
from jaxglm.errors import InputError
from jaxglm.models.grouping import Grouping
from jaxglm.models.joint.groups import structure_of, term_rows
from jaxglm.models.joint.rows import JointRows, Spread
from jaxglm.models.model import Model
from jaxglm.models.predict import Request
from jaxglm.models.rows import Rows, RowSource


class TermPosterior(NamedTuple):
    """For the levels at the sorted `cells` of `grouping`: the `modes`, and a normal with `means` and
    `covariances`.

    In an exact fit with the log link, that normal has the posterior's own mean multiplier.
    """

    grouping: Grouping
    cells: np.ndarray
    modes: np.ndarray
    means: np.ndarray
    covariances: np.ndarray


def _root(covariance: np.ndarray) -> np.ndarray:
    """From the correlations, since a slope in large units has a variance below the others' rounding."""
    deviations = np.sqrt(covariance.diagonal())
    units = np.where(deviations > 0, deviations, 1)
    sizes, axes = np.linalg.eigh(covariance / units / units[:, None])
    return deviations[:, None] * axes * np.sqrt(np.maximum(sizes, 0))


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
        found = []
        for term, root, span, blocks in zip(
            terms, roots, structure.spans, mode.precision.factor.level_blocks(), strict=True
        ):
            modes = (mode.u + mode.remainder)[span].reshape(-1, len(root)) @ root.T
            found.append(TermPosterior(term.grouping, term.cells, modes, modes, root @ blocks @ root.T))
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
                *(np.array(own[name], float) for name in TermPosterior._fields[2:]),
            )
            for group, own in zip(model.recipe.formula.groups, saved["terms"], strict=True)
        ]
        return JointPosterior(model, terms)
