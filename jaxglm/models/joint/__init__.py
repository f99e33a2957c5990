"""Models with further formulas, or with random effects beyond a count model's lone intercept."""
