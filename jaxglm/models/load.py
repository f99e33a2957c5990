"""Opening a saved model."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from jaxglm.families.custom import CustomFamily
from jaxglm.models.fit import Fit
from jaxglm.models.glmm import MixedFit
from jaxglm.models.posterior import Posterior
from jaxglm.models.saving import load_model


def load(
    path: str | os.PathLike[str],
    *,
    env: Mapping[str, Callable[..., Any]] | None = None,
    family: CustomFamily | None = None,
) -> Fit:
    """A fit from a file that `fit.save` wrote. No code is run: pass functions and a custom family again."""
    model, statistics, posterior = load_model(path, env, family)
    if not model.is_mixed:
        return Fit(model, None, statistics)
    fit = MixedFit(model, None, statistics)
    fit._posterior = None if posterior is None else Posterior.restored(model, posterior)
    return fit
