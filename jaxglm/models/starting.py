"""The coefficients that a user gave in `start=`."""

import dataclasses
from collections.abc import Iterable, Mapping, Set

import numpy as np
import pandas as pd

from jaxglm.engine.estimation.family_parameters import holding
from jaxglm.engine.estimation.solution import Start
from jaxglm.engine.matrix.cost import can_factor
from jaxglm.engine.objectives.likelihood import Likelihood
from jaxglm.errors import InputError, counted, is_number, listing, nearest
from jaxglm.models.prepare import Prepared


class EarlierStart(dict[str, float]):
    """A start that a fit has used. A changed model takes it over if it suits, and else does without."""


def _by_name(start: object, names: list[str]) -> dict[str, float]:
    if isinstance(start, Mapping | pd.Series):
        pairs = list(start.items())
    elif (
        isinstance(start, Iterable)
        and not isinstance(start, str | bytes | Set)
        and getattr(start, "ndim", 1) == 1
    ):
        values = np.asarray(start).tolist() if hasattr(start, "ndim") else list(start)
        if len(values) != len(names):
            raise InputError(
                f"`start` has {counted(len(values), 'value')}, but the model has "
                f"{counted(len(names), 'coefficient')}: {listing(f'`{name}`' for name in names)}."
            )
        pairs = list(zip(names, values, strict=True))
    else:
        raise InputError(
            "`start` must be a dict or Series by coefficient name, a list in their order, or a fit, not a "
            f"{type(start).__name__}."
        )
    known = set(names)
    found: dict[str, float] = {}
    for name, value in pairs:
        if name not in known:
            raise InputError(
                f"`start` names `{name}`, which is no coefficient of the model. {nearest(name, names)}"
            )
        if name in found:
            raise InputError(f"`start` names `{name}` twice. Keep one value.")
        if not is_number(value):
            raise InputError(f"`start` must hold finite numbers, but has {value!r} for `{name}`.")
        found[name] = float(value)
    return found


def _has_finite_likelihood(prepared: Prepared, coefficients: np.ndarray) -> bool:
    """At the point where the fit's first stage would begin."""
    design = prepared.encoded.design
    choice = prepared.options.choice
    likelihood = Likelihood(
        design, choice.family, choice.fixed, prepared.rows, cross_products=can_factor(design.layout)
    )
    if choice.fixed is None and (pilot := choice.family.pilot(())) is not None:
        likelihood = holding(likelihood, pilot)
    others = np.array([parameter.unconstrain(parameter.start) for parameter in likelihood.parameters])
    x = likelihood.layout.join(prepared.encoded.standardization.to_working(coefficients), others)
    return likelihood.evaluate(x, observed=False).is_finite


def _keeping(prepared: Prepared, start: EarlierStart | None) -> Prepared:
    return dataclasses.replace(prepared, options=dataclasses.replace(prepared.options, start=start))


def given_start(prepared: Prepared) -> tuple[Prepared, Start | None]:
    """The start for the engine, and the model with the start that it keeps among its settings."""
    start = prepared.options.start
    names = prepared.coding.joined(prepared.further, []).names
    if start is None:
        return prepared, None
    is_earlier = isinstance(start, EarlierStart)
    if is_earlier and not set(start) <= set(names):
        return _keeping(prepared, None), None
    by_name = _by_name(start, names)
    coefficients = np.array([by_name.get(name, 0.0) for name in names])
    if _has_finite_likelihood(prepared, coefficients[: prepared.coding.size]):
        return _keeping(prepared, EarlierStart(by_name)), Start(coefficients)
    if is_earlier:
        return _keeping(prepared, None), None
    choice = prepared.options.choice
    raise InputError(
        f"`start` gives no finite {choice.name} likelihood with the {choice.family.link.name} link: some "
        "row's mean is out of range. Give other values, or leave `start` out."
    )
