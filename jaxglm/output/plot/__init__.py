"""Pictures. Each function draws on `ax`, or on new axes, and returns them. They need matplotlib."""

from jaxglm.output.plot.variation import decomposition, mean_variance, r2_by_duration, variance_power

__all__ = ["decomposition", "mean_variance", "r2_by_duration", "variance_power"]
