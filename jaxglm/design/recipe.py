"""A formula with its weights, exposure and learnt calls: what a model reads from a table."""

import dataclasses
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

from jaxglm.data.table import Table
from jaxglm.design.prior import PRIOR_RATE, Prior
from jaxglm.design.roles import Roles, assign_roles, column_node, log_offsets, multiplier
from jaxglm.design.selection import ALL_ROWS, Selection
from jaxglm.errors import InputError
from jaxglm.formula.evaluate import Scope
from jaxglm.formula.smooths.terms import with_smooth_terms
from jaxglm.formula.syntax import Node
from jaxglm.formula.terms import Formula
from jaxglm.formula.usage import Use, column_uses


@dataclass(frozen=True)
class Recipe:
    """All that it takes to turn a block into a frame."""

    formula: Formula
    weights: str | None
    exposure_column: str | None
    scope: Scope
    roles: Roles
    outcomes: tuple[Hashable, ...] | None = None
    """The labels of a binomial response that holds labels. The first is failure."""
    selection: Selection = ALL_ROWS
    further: tuple[tuple[str, Formula], ...] = ()
    """The formulas of the parts "zero" and "dispersion"."""
    prior: Prior | None = None

    @staticmethod
    def resolve(
        formula: Formula,
        table: Table,
        weights: str | None,
        exposure: str | None,
        env: Mapping[str, object] | None,
        counts_claims: bool = False,
        selection: Selection = ALL_ROWS,
        further: tuple[tuple[str, Formula], ...] = (),
    ) -> "Recipe":
        for argument, name in {"weights": weights, "exposure": exposure}.items():
            if name is not None and not isinstance(name, str):
                raise InputError(
                    f"`{argument}` must name a column of the data, not be a {type(name).__name__}."
                )
        table.require(name for name in (weights, exposure) if name is not None)
        if exposure is not None and column_node(exposure).key in {
            multiplier(o).key for o in log_offsets(formula)
        }:
            raise InputError(
                f"`{exposure}` is the exposure twice, in `exposure=` and in an offset. Keep one of them."
            )
        draft = Recipe(
            formula,
            weights,
            exposure,
            Scope(),
            Roles(imposed=formula.offsets),
            selection=selection,
            further=further,
        )
        draft = draft.with_terms(formula, table, env)
        roles = assign_roles(formula, weights, exposure, counts_claims, draft.scope)
        return dataclasses.replace(draft, roles=roles)

    def with_terms(self, formula: Formula, table: Table, env: Mapping[str, object] | None) -> "Recipe":
        """For a formula with the same response and offsets. What calls have learnt is kept."""
        changed = dataclasses.replace(self, formula=formula)
        scope = self.scope.extended(changed.nodes(), table.names, env)
        return dataclasses.replace(changed, formula=with_smooth_terms(formula, scope.functions), scope=scope)

    def with_outcomes(self, outcomes: tuple[Hashable, ...] | None) -> "Recipe":
        return dataclasses.replace(self, outcomes=outcomes)

    @property
    def response_column(self) -> str | None:
        """None if the response is an expression."""
        response = self.formula.response
        return response.bare.value if response is not None and response.bare.kind == "name" else None

    @property
    def exposure(self) -> Node | None:
        return self.roles.exposure

    @property
    def rate_weights(self) -> str | None:
        """The weights of a fit of rates. Those beside an exposure only say how precise a row is."""
        return self.weights if self.exposure is None or self.roles.weights_are_exposure else None

    @property
    def grouping(self) -> list[Node]:
        return [node for group in self.formula.groups for node in group]

    @property
    def sides(self) -> list[Formula]:
        """The further formulas, and then each random effect's slope."""
        return [*(formula for _, formula in self.further), *(effect.slope for effect in self.formula.effects)]

    @property
    def variables(self) -> list[Node]:
        """Of every formula."""
        return list(
            {node.key: node for formula in (self.formula, *self.sides) for node in formula.variables}.values()
        )

    @property
    def further_offsets(self) -> list[Node]:
        return [offset for _, formula in self.further for offset in formula.offsets]

    def nodes(self, response: bool = True, exposure: bool = True, grouping: bool = True) -> list[Node]:
        nodes = [
            *self.variables,
            *self.further_offsets,
            *self.roles.imposed,
            *([] if self.prior is None else [PRIOR_RATE]),
            *(self.grouping if grouping else ()),
        ]
        if response and self.formula.response is not None:
            nodes.append(self.formula.response)
        if response and self.weights is not None:
            nodes.append(column_node(self.weights))
        if exposure and self.exposure is not None:
            nodes.append(self.exposure)
        return nodes + self.selection.nodes if response else nodes

    def without_subset(self) -> "Recipe":
        """For new data, all of whose rows count."""
        return dataclasses.replace(self, selection=dataclasses.replace(self.selection, subset=None))

    def rated_nodes(self) -> list[Node]:
        """What a rate table may list. Any offset may, since a tariff can find that it is no exposure."""
        return [*self.variables, *self.formula.offsets]

    def uses(self) -> dict[str, set[Use]]:
        numbers = self.without_subset().nodes(grouping=False)[len(self.variables) :]
        conditions = [] if self.selection.subset is None else [self.selection.subset]
        return column_uses(self.scope, self.variables + conditions, numbers, self.grouping)
