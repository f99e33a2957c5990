"""The argument `prior`: what it may be, and what a fit from it must mind."""

from collections.abc import Iterable

from jaxglm.data.table import Table
from jaxglm.design.prior import Prior
from jaxglm.design.recipe import Recipe
from jaxglm.design.roles import ratio_parts
from jaxglm.errors import InputError, listing, warn


def as_prior(given: object) -> Prior | None:
    if given is None or isinstance(given, Prior):
        return given
    # A prior is a tariff, and tariffs are built on fits.
    from jaxglm.actuarial.tariff.prior import prior_of

    return prior_of(given)


def check_prior(recipe: Recipe, table: Table, link: str, constrained: Iterable[str]) -> None:
    """`constrained` are the names in `monotone` and `restrict`."""
    prior = recipe.prior
    assert prior is not None
    if link != "log":
        raise InputError(f"`prior` multiplies the mean, so it needs the log link, not the {link} link.")
    formula = recipe.formula
    unit = prior.unit
    is_per_row = not (recipe.exposure or recipe.weights or formula.offsets or ratio_parts(formula.response))
    if unit is not None and is_per_row and set(unit.names) <= set(table.names):
        advice = f'exposure="{unit.title}"' if unit.kind == "name" else f"offset(log({unit.text}))"
        raise InputError(
            f"The prior's rates are for one unit of `{unit.title}`, but this fit has no exposure. "
            f"Add `{advice}`."
        )
    own = {name for offset in formula.offsets for name in offset.names}
    for offset in prior.imposed:
        if own.issuperset(offset.names):
            warn(f"`offset({offset.text})` is in the prior too, so it counts twice. Take it out of this fit.")
        elif unit is None and recipe.exposure is not None:
            warn(
                f"The prior has no exposure, and its `offset({offset.text})` is in its rates. If that is the "
                "exposure, it now counts twice: fit the prior again with `exposure=`."
            )
    rated = {node.text for node in formula.variables if set(node.names) & set(prior.columns)}
    if shared := [f"`{name}`" for name in constrained if name in rated or name in prior.columns]:
        warn(
            f"The constraint on {listing(shared)} binds the change from the prior, and not the new "
            "relativities. To bind those, fit without `prior`."
        )
