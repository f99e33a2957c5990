"""`relax`: the model that a lasso has selected, fitted again without the penalty."""

import dataclasses
import math
from collections.abc import Hashable, Mapping
from typing import Any

from jaxglm.data.matching import match_labels
from jaxglm.data.opening import as_table
from jaxglm.design.coding import CodedTerm, Variable
from jaxglm.design.survey import Base
from jaxglm.formula.syntax import parse
from jaxglm.formula.terms import Formula, update_formula
from jaxglm.models.fit import Fit, fit_prepared, model_of, state_of, with_note
from jaxglm.models.model import Model
from jaxglm.models.penalties.options import is_named
from jaxglm.models.penalties.selected_terms import Selected, selected_terms
from jaxglm.models.prepare import prepare_again, prepare_terms

_NOTE = (
    "A lasso selected these terms and levels. The standard errors and p-values ignore that, so on the same "
    "rows they overstate the evidence."
)

_Selection = Mapping[CodedTerm, Selected]


def _formula(old: Formula, selection: _Selection) -> Formula:
    terms = tuple(tuple(map(parse, term)) for own in selection.values() for term in own.terms)
    return update_formula(old, f". ~ {dataclasses.replace(old, terms=terms).right_side}")


def _bases(model: Model, selection: _Selection, formula: Formula) -> Base:
    """Each factor keeps its base, or takes the level that it was merged into."""
    factors = [variable for variable in model.coding.variables.values() if variable.levels is not None]
    if model.options.base == "first" and not any(factor.base for factor in factors):
        return "first"
    kept = {node.key for node in formula.variables}
    bases = {
        factor.node.text: (factor.levels or [])[factor.base]
        for factor in factors
        if factor.key in kept and (factor.contrast is None or factor.kind == "steps")
    }
    for term, own in selection.items():
        if own.levels is not None and own.terms != [[term.variables[0].node.text]]:
            bases[own.terms[0][0]] = own.levels[term.variables[0].base]
    return bases


def _merged_limits(
    factor: Variable, new: list[Hashable], given: Mapping[Hashable, Any]
) -> dict[Hashable, Any]:
    """A merged level must keep to the limits of all its members."""
    limits: dict[Hashable, tuple[float, float]] = {}
    for place, ends in zip(
        match_labels(list(given), factor.levels or [], factor.name), given.values(), strict=True
    ):
        low, high = ends if isinstance(ends, tuple | list) else (ends, ends)
        least, greatest = limits.get(new[place], (0.0, math.inf))
        limits[new[place]] = (max(least, low or 0.0), min(greatest, math.inf if high is None else high))
    limits.pop(new[factor.base], None)
    return {level: (low, None if high == math.inf else high) for level, (low, high) in limits.items()}


def _carried_over(
    model: Model, selection: _Selection, given: Mapping[str, Any] | None
) -> dict[str, Any] | None:
    """`monotone` or `restrict`, for the terms that are left."""
    carried = {}
    for term, own in selection.items():
        variable = term.variables[0]
        columns = model.recipe.scope.columns([variable.node], learning=False)
        for name, value in (given or {}).items() if len(term.variables) == 1 and own.terms else ():
            if variable.name != name and not is_named(variable.node, name, columns):
                continue
            if own.levels is None:
                carried[name] = value
            elif (
                merged := _merged_limits(variable, own.levels, value) if isinstance(value, Mapping) else value
            ):
                carried[name if columns == [name] else own.terms[0][0]] = merged
    return carried or None


def relax(fit: Fit, *, data: Any = None) -> Fit:
    """Refit what a lasso has selected, without the penalty.

    Levels with one effect are merged with `group`, `steps` keeps its surviving breaks, and a term whose
    coefficients are all 0 is dropped. An interaction becomes a term for each cell that has an effect. A
    spline stays whole if any of its columns does, and so does a term that was not penalised. The rows, the
    knots, the base levels, `monotone` and `restrict` carry over.

    The standard errors ignore the selection, so they overstate the evidence unless `data` holds other rows
    than the lasso saw.

    Parameters
    ----------
    fit : Fit
        A fit with `penalty=lasso(...)`, or a saved one.
    data : table or path, optional
        The rows to fit. By default they are the lasso's own. A saved model has none, and so needs them.

    Returns
    -------
    Fit
        An ordinary fit, with standard errors. Its `formula` shows what was merged.

    Raises
    ------
    InputError
        If the fit has no lasso.

    Examples
    --------
    Zones b and c are within 2 claims of the common rate, so the lasso gives them one effect.

    >>> import jaxglm as jg
    >>> rows = {"y": [3, 7, 9, 13], "zone": list("abcd")}
    >>> relaxed = jg.relax(jg.glm("y ~ zone", rows, penalty=jg.lasso(2)))
    >>> relaxed.formula
    'y ~ group(zone, "b+c" = c("b", "c"))'
    >>> relaxed.fitted.round(4).tolist()
    [3.0, 8.0, 8.0, 13.0]
    """
    model = model_of(fit, "relax")
    selection = selected_terms(model)
    formula = _formula(model.recipe.formula, selection)
    if data is None:
        before = state_of(fit, "relax").prepared.compact
    else:
        before = prepare_again(model.recipe, model.schema, model.coding, as_table(data), model.options)
    options = dataclasses.replace(
        model.options,
        penalty=None,
        start=None,
        base=_bases(model, selection, formula),
        monotone=_carried_over(model, selection, model.options.monotone),
        restrict=_carried_over(model, selection, model.options.restrict),
    )
    # A change of terms keeps the rows, even those that a dropped term's missing values took out.
    prepared = prepare_terms(dataclasses.replace(before, options=options), formula)
    return with_note(fit_prepared(prepared), _NOTE)
