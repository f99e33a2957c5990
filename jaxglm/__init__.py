"""Insurance pricing models from R formulas, fitted with JAX."""

from jaxglm.data import datasets
from jaxglm.errors import FitWarning, InputError
from jaxglm.families.custom import family
from jaxglm.inference.anova import anova
from jaxglm.inference.compare import compare
from jaxglm.inference.influence import cooks_distance, leverage
from jaxglm.inference.score import score_test
from jaxglm.inference.simulate import simulate
from jaxglm.inference.wald import delta, wald_test
from jaxglm.models.fit import Fit
from jaxglm.models.glm import glm, model_matrix
from jaxglm.models.load import load

__version__ = "0.1.0"
__all__ = [
    "Fit",
    "FitWarning",
    "InputError",
    "anova",
    "compare",
    "cooks_distance",
    "datasets",
    "delta",
    "family",
    "glm",
    "leverage",
    "load",
    "model_matrix",
    "score_test",
    "simulate",
    "wald_test",
]
