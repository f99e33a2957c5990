"""Experience rating and sample size."""
