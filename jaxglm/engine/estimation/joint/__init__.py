"""Fits in which several formulas, or random effects beyond an exact count model, are estimated together."""
