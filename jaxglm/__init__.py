"""Insurance pricing models from R formulas, fitted with JAX."""

from typing import TYPE_CHECKING

from jaxglm.actuarial.credibility.components import random_effects, variance_components
from jaxglm.actuarial.credibility.experience import bonus_malus, bonus_malus_table, buhlmann, buhlmann_straub
from jaxglm.actuarial.credibility.sample_size import claims_needed, full_credibility
from jaxglm.actuarial.credibility.shared_effect import shared_effect_test
from jaxglm.actuarial.load import load
from jaxglm.actuarial.tariff.double_lift import double_lift
from jaxglm.actuarial.tariff.from_fits import tariff
from jaxglm.actuarial.tariff.impact import impact
from jaxglm.actuarial.tariff.reading.read_tariff import read_tariff
from jaxglm.actuarial.tariff.relativities import compare_levels, one_way, relativities
from jaxglm.actuarial.tariff.splitting import split
from jaxglm.actuarial.tariff.two_way import two_way
from jaxglm.actuarial.tariff.validation import validate
from jaxglm.actuarial.variation.decomposition import decompose
from jaxglm.actuarial.variation.dispersion_tests import dispersion_test
from jaxglm.actuarial.variation.overdispersion import exposure_test, mean_variance
from jaxglm.actuarial.variation.variance_power import variance_power
from jaxglm.data import datasets
from jaxglm.data.files.tables import read_table
from jaxglm.errors import FitWarning, InputError
from jaxglm.families.custom import family
from jaxglm.inference.anova import anova
from jaxglm.inference.compare import compare
from jaxglm.inference.goodness import goodness_of_fit
from jaxglm.inference.influence import cooks_distance, leverage
from jaxglm.inference.resampling import bootstrap, cross_validate
from jaxglm.inference.score import score_test
from jaxglm.inference.screening import screen
from jaxglm.inference.simulate import simulate
from jaxglm.inference.smooths import smooths
from jaxglm.inference.wald import delta, wald_test
from jaxglm.inference.zeros import zero_test
from jaxglm.models.fit import Fit
from jaxglm.models.glm import glm, model_matrix
from jaxglm.models.glmm import MixedFit, glmm
from jaxglm.models.penalties.options import lasso
from jaxglm.models.relaxing import relax
from jaxglm.output import plot
from jaxglm.output.report import report
from jaxglm.runtime.cache import enable_cache

__version__ = "0.1.0"
__all__ = [
    "Fit",
    "FitWarning",
    "InputError",
    "MixedFit",
    "anova",
    "bonus_malus",
    "bonus_malus_table",
    "bootstrap",
    "buhlmann",
    "buhlmann_straub",
    "claims_needed",
    "compare",
    "compare_levels",
    "cooks_distance",
    "cross_validate",
    "datasets",
    "decompose",
    "delta",
    "dispersion_test",
    "double_lift",
    "enable_cache",
    "exposure_test",
    "family",
    "full_credibility",
    "glm",
    "glmm",
    "goodness_of_fit",
    "impact",
    "lasso",
    "leverage",
    "load",
    "mean_variance",
    "model_matrix",
    "one_way",
    "plot",
    "random_effects",
    "read_table",
    "read_tariff",
    "relativities",
    "relax",
    "report",
    "score_test",
    "screen",
    "shared_effect_test",
    "simulate",
    "smooths",
    "split",
    "tariff",
    "two_way",
    "validate",
    "variance_components",
    "variance_power",
    "wald_test",
    "zero_test",
]

# `GLMRegressor` needs scikit-learn. It stays out of `__all__`, so that `import *` works without that extra.
if TYPE_CHECKING:
    from jaxglm.interop.estimator import GLMRegressor as GLMRegressor
else:

    def __getattr__(name: str) -> type:
        if name != "GLMRegressor":
            raise AttributeError(f"module 'jaxglm' has no attribute {name!r}")
        from jaxglm.interop.estimator import GLMRegressor

        return GLMRegressor
