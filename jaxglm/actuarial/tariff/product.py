"""A joint model whose mean is a product of relativities, restated as one formula with a shifted base."""

import dataclasses

import numpy as np
from scipy import special

from jaxglm.engine.algebra.information import Covariance
from jaxglm.models.model import Model


def _shift_covariance(model: Model, slopes: np.ndarray) -> tuple[Covariance | None, np.ndarray | None]:
    """That of the mean's coefficients, and the shift's row in its factor.

    `slopes` are the shift's derivatives in the coefficients.
    """
    whole = model.estimates.covariance
    if whole is None:
        return None, None
    assert model.joint is not None
    own = whole.part(model.coding.spans["mean"])
    shared = slopes @ whole.factor + sum(term.factor[0, 0] / 2 for term in model.joint.terms)
    apart = np.sqrt(slopes**2 @ whole.diagonal)
    return Covariance(own.diagonal, np.pad(own.factor, ((0, 0), (0, 1)))), np.append(shared, apart)


def as_product(model: Model) -> Model:
    """The same a priori means and errors, from no column of a further formula. It needs `PRODUCT` to hold.

    A constant chance p of an extra zero multiplies every mean by 1 - p, and a normal intercept of variance v
    by exp(v / 2).
    """
    if model.joint is None:
        return model
    estimates = model.estimates
    shift = sum(term.covariance[0, 0] / 2 for term in model.joint.terms)
    slopes = np.zeros(model.coding.size)
    if (zero := model.coding.spans.get("zero")) is not None:
        logit = np.where(estimates.aliased, 0.0, estimates.coefficients)[zero].sum()
        shift += special.log_expit(-logit)
        slopes[zero] = -special.expit(logit)
    covariance, shift_factor = _shift_covariance(model, slopes)
    mean = model.coding.spans["mean"]
    own = dataclasses.replace(
        estimates,
        finite=estimates.finite[mean],
        covariance=covariance,
        aliased=estimates.aliased[mean],
        empty=estimates.empty[mean],
        nulls=estimates.nulls[mean],
        directions=tuple(direction[mean] for direction in estimates.directions if direction[mean].any()),
        shift=float(shift),
        shift_factor=shift_factor,
    )
    recipe = dataclasses.replace(model.recipe, further=())
    return dataclasses.replace(model, recipe=recipe, coding=model.coding.alone(), estimates=own, joint=None)
