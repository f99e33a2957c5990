"""`restrict`, as bounds on the logarithms of relativities."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxglm.data.labels import label_text
from jaxglm.data.matching import match_labels
from jaxglm.design.coding import CodedTerm, Variable
from jaxglm.errors import InputError, is_number, listing, warn
from jaxglm.models.model import Model
from jaxglm.models.penalties.bounds import Bound, level_rows, own_term
from jaxglm.models.penalties.options import is_named
from jaxglm.models.prepare import Prepared

_RATIO_LINKS = ("log", "logit")


def _limits(term: CodedTerm, row: np.ndarray, subject: str, given: Any) -> Iterator[Bound]:
    ends = list(given) if isinstance(given, tuple | list) else [given, given]
    is_valid = (
        len(ends) == 2
        and ends != [None, None]
        and all(end is None or end == math.inf or is_number(end) and end >= 0 for end in ends)
    )
    if not is_valid or ends[0] == math.inf or ends[1] == 0:
        raise InputError(
            f"`restrict` gives {subject} {given!r}. It must be a relativity above 0, or a pair of the least "
            "and the greatest, with None for no limit."
        )
    low = ends[0] or 0
    high = math.inf if ends[1] is None else ends[1]
    if low > high:
        raise InputError(
            f"The limits that `restrict` gives {subject} contradict each other: {low:g} is above {high:g}."
        )
    if not row.any():
        if not low <= 1 <= high:
            raise InputError(
                f"`restrict` gives {subject} {given!r}, but that is the base level, whose relativity is 1. "
                "Choose another with `base=`."
            )
    elif low == high:
        yield Bound(term, row, math.log(low), f"{subject} is fixed at {low:g}", is_equation=True)
    else:
        if low > 0:
            yield Bound(term, row, math.log(low), f"{subject} is at its least, {low:g}")
        if high < math.inf:
            yield Bound(term, -row, -math.log(high), f"{subject} is at its greatest, {high:g}")


def restricted_bounds(prepared: Prepared, name: str, given: Any) -> Iterator[Bound]:
    link = prepared.options.choice.family.link.name
    if link not in _RATIO_LINKS:
        raise InputError(
            f'`restrict` gives `{name}` relativities, which the {link} link does not have. Use link="log".'
        )
    term = own_term(prepared, "restrict", name)
    if not term.has_only_factors or len(term.variables) > 1:
        variable = term.variables[0]
        if len(term.positions) > 1 or isinstance(given, Mapping):
            raise InputError(
                "`restrict` takes a dict of levels for a factor, and one relativity or pair for a plain "
                f"number. `{term.name}` was given {given!r}."
            )
        if variable.name != name and not is_named(variable.node, name, ()):
            raise InputError(
                f"`{term.name}` has no one relativity for each unit of `{name}`. In `restrict`, name "
                f"`{term.name}` itself."
            )
        yield from _limits(term, np.ones(1), f"`{term.name}`", given)
        return
    (factor,) = term.rating_factors
    levels = factor.levels or []
    if not isinstance(given, Mapping):
        raise InputError(
            f"`{term.name}` is a factor, so `restrict` needs a dict of its levels, such as "
            f"`{{{levels[-1]!r}: 1.1}}`."
        )
    rows = level_rows(term, "restrict")
    for (level, limits), place in zip(given.items(), match_labels(list(given), levels, name), strict=True):
        if place < 0:
            raise InputError(
                f"`restrict` names the level {level!r}, which `{term.name}` lacks. It has "
                f"{listing(map(repr, levels))}."
            )
        yield from _limits(
            term, rows[place] - rows[factor.base], f"`{term.name}` {label_text(levels[place])}", limits
        )


def restricted_levels(model: Model) -> dict[Variable, np.ndarray]:
    """For each factor that `restrict` names, the places of the levels that it lists."""
    found = {}
    for variable in model.coding.variables.values():
        columns = model.recipe.scope.columns([variable.node], learning=False)
        for name, given in (model.options.restrict or {}).items():
            is_own = variable.name == name or is_named(variable.node, name, columns)
            if is_own and variable.levels is not None and isinstance(given, Mapping):
                places = match_labels(list(given), variable.levels, name)
                found[variable] = places[places >= 0]
    return found


def warn_of_moved_bases(before: Model, after: Model) -> None:
    """The same restriction means another price once its base has changed."""
    old = {factor.key: (factor.levels or [])[factor.base] for factor in restricted_levels(before)}
    for factor in restricted_levels(after):
        new = (factor.levels or [])[factor.base]
        if old.get(factor.key, new) != new:
            warn(
                f"The base level of `{factor.name}` has changed from {old[factor.key]!r} to {new!r}, and "
                "`restrict` now gives relativities to that one. To keep their meaning, name the base in "
                "`base=`."
            )
