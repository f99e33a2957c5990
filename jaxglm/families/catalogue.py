"""From the names and numbers that a user gives to a family."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from jaxglm.errors import InputError, check_choice, nearest
from jaxglm.families import beta, binomial, continuous, counts, tweedie
from jaxglm.families.base import Family
from jaxglm.families.custom import CustomFamily
from jaxglm.families.links import LINKS
from jaxglm.families.parameters import ParameterEstimate

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        counts.Poisson,
        counts.QuasiPoisson,
        counts.NB2,
        counts.NB1,
        continuous.Gamma,
        continuous.InverseGaussian,
        tweedie.CompoundPoisson,
        continuous.Gaussian,
        binomial.Binomial,
        beta.Beta,
    )
}


@dataclass(frozen=True)
class FamilyChoice:
    """The family that the user `requested`, and the `family` that computes it with the parameters `given`.

    A negative binomial with alpha 0 is computed as a Poisson. `fixed` is None if the parameters are
    estimated.
    """

    requested: Family
    given: Mapping[str, float]
    family: Family
    fixed: tuple[float, ...] | None

    @property
    def name(self) -> str:
        return self.requested.name

    @property
    def counts_claims(self) -> bool:
        return self.requested.counts_claims

    def fitted(self, theta: np.ndarray) -> Family:
        """The distribution of a saved model. One that ended on the boundary has no parameter left."""
        return self.family if len(theta) else self.family.at_boundary or self.family

    def report(self, estimated: Mapping[str, ParameterEstimate]) -> dict[str, ParameterEstimate]:
        """The requested family's parameters. One that is neither estimated nor given is on its boundary."""
        known = {name: ParameterEstimate(value, estimated=False) for name, value in self.given.items()}
        known |= estimated
        return {p.name: known.get(p.name, ParameterEstimate(p.low)) for p in self.requested.parameters}

    def contains(self, other: "FamilyChoice") -> bool:
        """Whether the other family is this one, or what it becomes at its boundary."""
        return other.requested in (self.requested, self.requested.at_boundary)


def families_that(have: Callable[[Family], bool]) -> list[str]:
    """The names of the built-in families with some property, for a message."""
    return [name for name, kind in FAMILIES.items() if have(kind(LINKS[kind.default_link]))]


def _requested(family: object, link: str | None) -> Family:
    if isinstance(family, CustomFamily):
        return family if link is None else family.with_link(LINKS[link])
    if not isinstance(family, str) or family not in FAMILIES:
        raise InputError(f"`family` {family!r} is unknown. {nearest(family, FAMILIES)}")
    return FAMILIES[family](LINKS[link or FAMILIES[family].default_link])


def choose_family(family: object, link: str | None, options: Mapping[str, float | None]) -> FamilyChoice:
    """`options` are the arguments that fix a parameter, with None for those left out."""
    if link is not None:
        check_choice("link", link, LINKS)
    requested = _requested(family, link)
    given = {name: value for name, value in options.items() if value is not None}
    for name in given:
        if name not in requested.options:
            owners = " or ".join(f'"{owner}"' for owner, kind in FAMILIES.items() if name in kind.options)
            raise InputError(f"`{name}` belongs to family={owners}. Leave it out, or change the family.")
    if not given:
        return FamilyChoice(requested, {}, requested, None if requested.parameters else ())
    held = requested.holding(given)
    return FamilyChoice(
        requested, {name: float(value) for name, value in given.items()}, held.family, held.theta
    )


def family_of_file(name: str, parameters: list[str], passed: object) -> object:
    """The `family` of a saved model. A file holds no code, so a user's own must be `passed` again."""
    if name != CustomFamily.name:
        if passed is not None:
            raise InputError(f"The model has the built-in family {name}. Leave `family` out.")
        return name
    if not isinstance(passed, CustomFamily) or [p.name for p in passed.parameters] != parameters:
        raise InputError(
            f"The model has a custom family, with the parameters {parameters}, and a file holds no code. "
            "Pass the same `jg.family(...)` again as `family`."
        )
    return passed
