"""A fit as the sections of a saved file, and back."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import Any

from jaxglm.design.prior import Prior
from jaxglm.families.custom import CustomFamily
from jaxglm.models.fit import Fit, model_of
from jaxglm.models.glmm import MixedFit, posterior_of
from jaxglm.models.joint.posterior import JointPosterior
from jaxglm.models.posterior import Posterior
from jaxglm.models.restoring import restored_model
from jaxglm.models.saving import model_body


def fit_body(fit: Fit, with_posterior: bool) -> dict[str, Any]:
    """The sections that `restored_fit` reads."""
    model = model_of(fit)
    groups = posterior_of(fit, "save(posterior=True)").saved() if with_posterior and model.is_mixed else None
    return model_body(model, fit._statistics(), groups)


def without_rows(fit: Fit, with_posterior: bool) -> Fit:
    """The fit as it would be if it were saved and loaded."""
    model = model_of(fit)
    light = type(fit)(dataclasses.replace(model, schema=model.schema.settled()), None, fit._statistics())
    if with_posterior and isinstance(light, MixedFit):
        light._posterior = posterior_of(fit, "save(posterior=True)")
    return light


def restored_fit(
    path: str | os.PathLike[str],
    version: int,
    body: dict[str, Any],
    env: Mapping[str, Callable[..., Any]],
    family: CustomFamily | None,
    prior: Prior | None,
) -> Fit:
    model, statistics, posterior = restored_model(path, version, body, env, family, prior)
    if not model.is_mixed:
        return Fit(model, None, statistics)
    fit = MixedFit(model, None, statistics)
    kind = Posterior if model.joint is None else JointPosterior
    fit._posterior = None if posterior is None else kind.restored(model, posterior)
    return fit
