"""Insurance pricing models from R formulas, fitted with JAX."""

from jaxglm.data import datasets
from jaxglm.errors import FitWarning, InputError
from jaxglm.families.custom import family
from jaxglm.models.fit import Fit
from jaxglm.models.glm import glm, model_matrix

__version__ = "0.1.0"
__all__ = ["Fit", "FitWarning", "InputError", "datasets", "family", "glm", "model_matrix"]
