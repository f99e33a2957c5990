"""From the names and numbers that a user gives to a family."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from jaxglm.errors import InputError, nearest
from jaxglm.families import beta, binomial, continuous, counts, tweedie
from jaxglm.families.base import Family
from jaxglm.families.custom import CustomFamily
from jaxglm.families.links import LINKS, link_named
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
        binomial.QuasiBinomial,
        beta.Beta,
    )
}

_NAMES_IN_R = {
    "Gamma": ("gamma", "inverse"),
    "inverse.gaussian": ("invgauss", "1/mu^2"),
    "negative.binomial": ("nb2", "log"),
}
"""The name here, and R's default link."""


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


def _own_name(family: str, link: str | None) -> str:
    """R's name for a family is taken only where it leaves no doubt about the link."""
    if family == "quasi":
        raise InputError(
            '`family` "quasi" is not supported. Name the family that has its variance: "gaussian", '
            '"quasipoisson", "quasibinomial", "gamma" or "invgauss", and give its `link`.'
        )
    if "(" in family:
        raise InputError(
            f'`family` {family!r} is a call. Give the name and the link apart: family="Gamma", link="log".'
        )
    if family not in _NAMES_IN_R:
        return family
    name, link_in_r = _NAMES_IN_R[family]
    default = FAMILIES[name].default_link
    if link is None and link_in_r != default:
        raise InputError(
            f'`family` "{family}" has the {link_in_r} link in R, but "{name}" has the {default} link here. '
            f'Add link="{link_in_r}" for the model that R fits, or write family="{name}".'
        )
    return name


def _requested(family: object, link: str | None) -> Family:
    if isinstance(family, CustomFamily):
        return family if link is None else family.with_link(link_named(link))
    if isinstance(family, str):
        family = _own_name(family, link)
    if not isinstance(family, str) or family not in FAMILIES:
        raise InputError(f"`family` {family!r} is unknown. {nearest(family, FAMILIES)}")
    return FAMILIES[family](link_named(FAMILIES[family].default_link if link is None else link))


def choose_family(family: object, link: str | None, options: Mapping[str, float | None]) -> FamilyChoice:
    """`options` are the arguments that fix a parameter, with None for those left out."""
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
