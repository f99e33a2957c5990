"""From the names and numbers that a user gives to a family."""

from typing import NamedTuple

from jaxglm.errors import InputError, check_choice, is_number, nearest
from jaxglm.families.base import Family
from jaxglm.families.binomial import Binomial
from jaxglm.families.continuous import Gamma, Gaussian, InverseGaussian
from jaxglm.families.counts import NB1, NB2, Poisson, QuasiPoisson
from jaxglm.families.custom import CustomFamily
from jaxglm.families.links import LINKS
from jaxglm.families.tweedie import CompoundPoisson, Tweedie

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (Poisson, QuasiPoisson, NB2, NB1, Gamma, InverseGaussian, Tweedie, Gaussian, Binomial)
}
_DEFAULT_LINKS = {"gaussian": "identity", "binomial": "logit"}
# Tweedie's general formulas divide by zero at powers 1 and 2, and these four have closed forms.
_CLOSED_FORMS = {0.0: Gaussian, 1.0: QuasiPoisson, 2.0: Gamma, 3.0: InverseGaussian}


class FamilyChoice(NamedTuple):
    """`name` is what the user asked for. `fixed` holds the extra parameters, or None to estimate them."""

    name: str
    family: Family
    fixed: tuple[float, ...] | None
    power: float | None = None

    @property
    def counts_claims(self) -> bool:
        """Tweedie with the power 1 is fitted as a quasi-Poisson, but it is a family for cost."""
        return self.family.counts_claims and self.power is None


def choose_family(family: object, link: str | None, power: float | None, alpha: float | None) -> FamilyChoice:
    if link is not None:
        check_choice("link", link, LINKS)
    if power is not None and family != "tweedie":
        raise InputError('`power` belongs to family="tweedie". Leave it out, or change the family.')
    if alpha is not None and family not in ("nb1", "nb2"):
        raise InputError('`alpha` belongs to family="nb2" or "nb1". Leave it out, or change the family.')
    if isinstance(family, CustomFamily):
        chosen = family if link is None else family.with_link(LINKS[link])
        return FamilyChoice(family.name, chosen, None if family.parameters else ())
    if not isinstance(family, str) or family not in FAMILIES:
        raise InputError(f"`family` {family!r} is unknown. {nearest(family, FAMILIES)}")
    chosen_link = LINKS[link or _DEFAULT_LINKS.get(family, "log")]
    if family == "tweedie":
        if power is None:
            return FamilyChoice(family, CompoundPoisson(chosen_link), None)
        if not is_number(power) or 0 < power < 1:
            raise InputError(f"`power` must be a number that is at most 0 or at least 1, not {power!r}.")
        if power in _CLOSED_FORMS:
            return FamilyChoice(family, _CLOSED_FORMS[power](chosen_link), (), float(power))
        return FamilyChoice(family, Tweedie.for_power(power)(chosen_link), (float(power),), float(power))
    if alpha is not None:
        if not is_number(alpha) or alpha < 0:
            raise InputError(f"`alpha` must be a number that is 0 or more, not {alpha!r}.")
        if alpha == 0:
            return FamilyChoice(family, Poisson(chosen_link), ())
        return FamilyChoice(family, FAMILIES[family](chosen_link), (float(alpha),))
    built = FAMILIES[family](chosen_link)
    return FamilyChoice(family, built, None if built.parameters else ())
