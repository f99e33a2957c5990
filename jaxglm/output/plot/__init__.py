"""Pictures. Each function draws on `ax`, or on new axes, and returns them. They need matplotlib."""

from jaxglm.output.plot.credibility import effects
from jaxglm.output.plot.distribution import qq, rootogram
from jaxglm.output.plot.penalties import bands, path, smooth, surface
from jaxglm.output.plot.review import double_lift, impact
from jaxglm.output.plot.tariff import actual_vs_expected, lift, relativities, two_way
from jaxglm.output.plot.variation import decomposition, mean_variance, r2_by_duration, variance_power

__all__ = [
    "actual_vs_expected",
    "bands",
    "decomposition",
    "double_lift",
    "effects",
    "impact",
    "lift",
    "mean_variance",
    "path",
    "qq",
    "r2_by_duration",
    "relativities",
    "rootogram",
    "smooth",
    "surface",
    "two_way",
    "variance_power",
]
