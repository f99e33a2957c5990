"""Whether one model's distribution is another's with some parameters held, and how many of those are at 0."""

import itertools

import numpy as np

from jaxglm.formula.terms import term_keys
from jaxglm.models.model import Model

_Entry = tuple[frozenset[str], frozenset[str]]
"""A grouping factor's keys, and the column of a variance or the two columns of a covariance."""


def _random_entries(model: Model) -> set[_Entry]:
    effects = model.recipe.formula.effects
    if model.joint is None:
        return {(term_keys(effect.group), frozenset(["Intercept"])) for effect in effects}
    return {
        (term_keys(effects[term.effects[0]].group), frozenset([term.columns[i], term.columns[j]]))
        for term in model.joint.terms
        for i, j in itertools.product(range(len(term.columns)), repeat=2)
        if term.estimated[i, j]
    }


def _variances_at_zero(small: Model, large: Model) -> int | None:
    if small.is_mixed and small.options.mixing != large.options.mixing:
        return None
    held = _random_entries(small)
    free = _random_entries(large)
    if not held <= free:
        return None
    new = {(group, columns) for group, columns in free - held if len(columns) == 1}
    is_correlated = any(
        group == other and column < pair for group, column in new for other, pair in free - held
    )
    # Several new variances with covariances give a mixture whose weights are not known.
    return None if len(new) > 1 and is_correlated else len(new)


def _is_constant(model: Model, part: str) -> bool:
    formula = model.coding.further[part].formula
    return formula.intercept and not formula.terms


def _has_vanished(model: Model, part: str) -> bool:
    coefficients = model.estimates.coefficients[model.coding.spans[part]]
    return bool(len(coefficients)) and not np.isfinite(coefficients).any()


def _chances_at_zero(small: Model, large: Model) -> int | None:
    """Where the chance is 0, the coefficients of its terms mean nothing, and the ratio is not chi-square."""
    before, after = (None if model.joint is None else model.density.zeros for model in (small, large))
    if before == after:
        return None if before and _has_vanished(small, "zero") else 0
    is_added = before is None and after == "zero"
    return 1 if is_added and _is_constant(large, "zero") else None


def _family_parameters_at_zero(small: Model, large: Model) -> int | None:
    if not large.options.choice.contains(small.options.choice):
        return None
    if "dispersion" in small.coding.further:
        if "dispersion" not in large.coding.further or _has_vanished(small, "dispersion"):
            return None
    elif "dispersion" in large.coding.further and small.family == large.family.at_boundary:
        if not _is_constant(large, "dispersion"):  # as for a chance of 0
            return None
        return int(not any(small.parameters[p.name].estimated for p in small.requested.parameters))
    count = 0
    for name, extra in large.parameters.items():
        if name == "variance" and large.is_mixed:
            continue
        value, _, estimated = small.parameters.get(name, (0.0, 0.0, False))
        if not extra.estimated and (estimated or value != extra.value):
            return None
        count += extra.estimated and not estimated and value == 0
    return count


def boundary_parameters(small: Model, large: Model) -> int | None:
    """How many parameters `small` holds at 0 that `large` sets free.

    None if the distributions do not nest, or if the likelihood ratio has no known distribution.
    """
    counts = [
        _variances_at_zero(small, large),
        _chances_at_zero(small, large),
        _family_parameters_at_zero(small, large),
    ]
    return None if None in counts else sum(filter(None, counts))
