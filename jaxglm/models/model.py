"""What a fitted model is, without its rows. This is what gets saved."""

import dataclasses
import functools
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from scipy import sparse

from jaxglm.design.coding import Codes, Coding
from jaxglm.design.recipe import Recipe
from jaxglm.design.roles import Roles
from jaxglm.design.schema import Schema
from jaxglm.engine.algebra.information import Covariance
from jaxglm.errors import InputError
from jaxglm.families.base import Family
from jaxglm.families.joint import JointDensity
from jaxglm.families.parameters import ParameterEstimate
from jaxglm.formula.syntax import Node
from jaxglm.models.joint.record import Joint
from jaxglm.models.penalties.record import Penalisation
from jaxglm.models.prepare import Options

# A row's product with a direction counts as 0 below these shares of the sum of its terms' sizes.
_LIMIT_TOLERANCE = 1e-8
_NULL_TOLERANCE = 1e-6

DesignRows: TypeAlias = np.ndarray | sparse.csr_array

_ROUNDING = 1e-14
"""Of the sum of the sizes of a linear predictor's terms."""


@dataclass(frozen=True)
class Estimates:
    """The coefficients are `finite` plus infinity times each of `directions`, the first one strongest.

    The rows gave no information on `empty` columns, nor along the columns of `nulls`. The `aliased`
    coefficients are held at zero for that. A random effect adds `shift` to the log of the a priori
    mean; `shift_factor` is its row in the covariance's factor. Where the optimum is on the edge of the
    valid means, a linear predictor within `edge_distance` of it is on it. A direction that moves one by less
    than `least_move` leaves it finite.
    """

    finite: np.ndarray
    covariance: Covariance | None
    aliased: np.ndarray
    empty: np.ndarray
    nulls: np.ndarray
    directions: tuple[np.ndarray, ...] = ()
    shift: float = 0.0
    shift_factor: np.ndarray | None = None
    edge_distance: float = 0.0
    least_move: float = 0.0

    @functools.cached_property
    def coefficients(self) -> np.ndarray:
        result = np.where(self.aliased, np.nan, self.finite)
        for direction in reversed(self.directions):
            result[direction != 0] = np.inf * direction[direction != 0]
        return result

    @property
    def estimable(self) -> np.ndarray:
        return np.isfinite(self.coefficients)

    def known_covariance(self) -> Covariance:
        if self.covariance is None:
            raise InputError(
                "This model is too wide for its information matrix to be formed, "
                "so it has no standard errors."
            )
        return self.covariance

    def limits(self, rows: DesignRows) -> np.ndarray:
        """For each row of a design matrix: -1 or 1 if its linear predictor is infinite, else 0."""
        sign = np.zeros(rows.shape[0])
        for direction in reversed(self.directions):
            along = rows @ direction
            sign = np.where(
                np.abs(along) > self.least_move + _LIMIT_TOLERANCE * (abs(rows) @ np.abs(direction)),
                np.sign(along),
                sign,
            )
        return sign

    def undetermined(self, rows: DesignRows) -> np.ndarray:
        """Which rows' predictions depend on how the aliased coefficients were set."""
        result = abs(rows) @ self.empty.astype(float) > 0
        for null in self.nulls.T:
            result |= np.abs(rows @ null) > _NULL_TOLERANCE * (abs(rows) @ np.abs(null))
        return result

    def link_variances(self, rows: DesignRows) -> np.ndarray:
        covariance = self.known_covariance()
        if self.shift_factor is None:
            return covariance.of_rows(rows)
        joint = Covariance(
            np.append(covariance.diagonal, 0.0), np.vstack([covariance.factor, self.shift_factor])
        )
        return joint.of_rows(
            sparse.hstack([sparse.csr_array(rows), np.ones((rows.shape[0], 1))], format="csr")
        )


@dataclass(frozen=True)
class Model:
    """`family` and `theta` give the fitted distribution: an NB with alpha 0 is a Poisson here."""

    options: Options
    recipe: Recipe
    schema: Schema
    coding: Coding
    estimates: Estimates
    family: Family
    theta: np.ndarray
    parameters: dict[str, ParameterEstimate]
    nobs: int
    rank: int
    dropped: dict[str, int]
    dispersion: float
    status: str
    iterations: int
    solver: str
    groups: int = 0
    notes: list[str] = field(default_factory=list)
    penalisation: Penalisation | None = None
    joint: Joint | None = None
    """With a dispersion formula, `theta` and `dispersion` are only the geometric mean over the rows."""

    @property
    def density(self) -> JointDensity:
        asked = self.options.density
        return (
            asked if asked.family == self.family else dataclasses.replace(asked, family=self.family, fixed=())
        )

    @property
    def edf(self) -> float:
        return self.rank if self.penalisation is None else self.penalisation.edf

    @property
    def df_resid(self) -> float:
        return self.nobs - self.edf

    @property
    def name(self) -> str:
        return self.options.choice.name

    @property
    def requested(self) -> Family:
        """The family as the user named it, whatever its parameters have turned it into."""
        return self.options.choice.requested

    @property
    def is_mixed(self) -> bool:
        return self.options.mixing is not None

    @property
    def parameter_count(self) -> float:
        if self.joint is not None:
            return self.joint.parameter_count
        return self.edf + self.family.has_dispersion + sum(p.estimated for p in self.parameters.values())

    @property
    def has_observed_errors(self) -> bool:
        return self.is_mixed or self.joint is not None or not self.family.has_expected_information

    @property
    def unit(self) -> Node | None:
        """The exposure that a rate is per, whether it is in an offset or in the weights."""
        return self.recipe.roles.unit(self.recipe.weights)

    def with_roles(self, roles: Roles) -> "Model":
        return dataclasses.replace(self, recipe=dataclasses.replace(self.recipe, roles=roles))

    def predictor(self, codes: Codes, rows: int, offset: np.ndarray | None) -> np.ndarray:
        """The link of the a priori mean."""
        eta = self.coding.multiply(self.estimates.finite, codes, rows)
        if self.estimates.shift:
            eta += self.estimates.shift
        if self.estimates.directions:
            sign = self.estimates.limits(self.coding.rows(codes, rows))
            eta[sign != 0] = np.inf * sign[sign != 0]
        if offset is not None:
            eta += offset
            np.copyto(eta, offset, where=offset == -np.inf)
        return self._onto_edges(eta, codes) if self.estimates.edge_distance else eta

    def _onto_edges(self, eta: np.ndarray, codes: Codes) -> np.ndarray:
        rounding = _ROUNDING * (abs(self.coding.rows(codes, len(eta))) @ np.abs(self.estimates.finite))
        for edge in self.family.edges:
            if edge.response is not None:
                eta[np.abs(eta - edge.predictor) < self.estimates.edge_distance + rounding] = edge.predictor
        return eta
