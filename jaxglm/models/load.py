"""Opening a saved model."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from jaxglm.families.custom import CustomFamily
from jaxglm.models.fit import Fit
from jaxglm.models.glmm import MixedFit
from jaxglm.models.joint.posterior import JointPosterior
from jaxglm.models.posterior import Posterior
from jaxglm.models.restoring import load_model


def load(
    path: str | os.PathLike[str],
    *,
    env: Mapping[str, Callable[..., Any]] | None = None,
    family: CustomFamily | None = None,
) -> Fit:
    """Open a model that `Fit.save` wrote. The file is JSON, and no code in it is run.

    The model predicts as it did, and has its coefficients, covariance and statistics. It holds no rows, so
    residuals, `anova` and the like need `refit(data)` first.

    Parameters
    ----------
    path : str or path
        The saved file.
    env : dict, optional
        The functions of your own that the formula calls, by name. Constants are in the file.
    family : custom family, optional
        The result of `family` that the model was fitted with, if any.

    Returns
    -------
    Fit
        A `MixedFit` if the model has a random effect.

    Raises
    ------
    InputError
        If the file is damaged or of a newer format, or a function or family that it needs is not given.

    Examples
    --------
    >>> import jaxglm as jg
    >>> jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}).save("model.json")
    >>> jg.load("model.json").coef.round(4).to_dict()
    {'Intercept': 1.3863}
    """
    model, statistics, posterior = load_model(path, env or {}, family)
    if not model.is_mixed:
        return Fit(model, None, statistics)
    fit = MixedFit(model, None, statistics)
    kind = Posterior if model.joint is None else JointPosterior
    fit._posterior = None if posterior is None else kind.restored(model, posterior)
    return fit
