"""Variation, sample size, experience rating and tariffs."""
