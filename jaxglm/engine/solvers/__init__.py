"""Newton's method and L-BFGS, which see only an objective."""
