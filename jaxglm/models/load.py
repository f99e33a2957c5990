"""Opening a saved model."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from jaxglm.families.custom import CustomFamily
from jaxglm.models.fit import Fit
from jaxglm.models.saving import load_model


def load(
    path: str | os.PathLike[str],
    *,
    env: Mapping[str, Callable[..., Any]] | None = None,
    family: CustomFamily | None = None,
) -> Fit:
    """A fit from a file that `fit.save` wrote. No code is run: pass functions and a custom family again."""
    model, statistics, _ = load_model(path, env, family)
    return Fit(model, None, statistics)
