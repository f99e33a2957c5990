"""`zero`, `hurdle` and `dispersion`: which suit a family, and their formulas."""

import math
from collections.abc import Iterable, Mapping

from jaxglm.errors import InputError
from jaxglm.families.catalogue import FamilyChoice
from jaxglm.families.joint import JointDensity
from jaxglm.formula.terms import Formula, parse_formula, update_formula

PARTS = {"zero": "zero", "hurdle": "zero", "dispersion": "dispersion"}
"""Each argument, and the part whose formula it gives."""


def further_formulas(
    texts: Mapping[str, str | None], columns: Iterable[str] | None
) -> tuple[tuple[str, Formula], ...]:
    found = []
    for argument, text in texts.items():
        if text is None:
            continue
        if not isinstance(text, str) or (formula := parse_formula(text, columns)).response is not None:
            raise InputError(
                f'`{argument}` must be a formula with no response, such as "~ zone", not {text!r}.'
            )
        if formula.effects:
            raise InputError(
                f"`{argument}` cannot hold a random effect, such as `{formula.effects[0].text}`. Write it "
                "as a factor."
            )
        found.append((PARTS[argument], formula))
    return tuple(found)


def updated_text(old: str | None, change: str | None) -> str | None:
    """In `update`, a dot stands for the `old` formula if there was one, and not for the other columns."""
    if old is None or not isinstance(change, str) or "." not in change:
        return change
    return update_formula(parse_formula(old), change).text.strip()


def _check_dispersion(choice: FamilyChoice) -> None:
    family = choice.family
    if family.has_dispersion:
        return
    if choice.given:
        raise InputError(
            f"`dispersion` models `{next(iter(choice.given))}`, which is also fixed. Leave out one of them."
        )
    if len(family.parameters) != 1 or family.parameters[0].low > 0 or family.parameters[0].high < math.inf:
        raise InputError(
            f"`dispersion` needs a family with a dispersion or one positive parameter, which {choice.name} "
            "lacks. "
            'For counts, use family="nb2".'
        )


def density_of(choice: FamilyChoice, texts: Mapping[str, str | None], has_weights: bool) -> JointDensity:
    """Refuses what does not suit the family."""
    given = [argument for argument, text in texts.items() if text is not None]
    family = choice.family
    if not family.has_likelihood:
        subject = f"`{given[0]}`" if given else "A random effect"
        raise InputError(
            f'{subject} needs a likelihood, which {choice.name} lacks. Use a family such as "poisson", '
            '"nb2" or "binomial".'
        )
    if "zero" in given and "hurdle" in given:
        raise InputError("`zero` and `hurdle` are two models of the same zeros. Keep one of them.")
    for argument in set(given) - {"dispersion"}:
        if not family.is_count_distribution:
            raise InputError(
                f'`{argument}` needs a family of counts, and {choice.name} is none. Use "poisson", "nb2" or '
                '"nb1", or your own with `discrete=True`.'
            )
    if "hurdle" in given and has_weights and not family.weights_repeat:
        raise InputError(
            "`hurdle` cannot go with `weights`, since its mean would depend on them. Fit the counts with "
            "`exposure=`, or use `freq_weights`."
        )
    if "dispersion" in given:
        _check_dispersion(choice)
    return JointDensity(
        family,
        choice.fixed,
        "zero" if "zero" in given else "hurdle" if "hurdle" in given else None,
        "dispersion" in given,
    )
