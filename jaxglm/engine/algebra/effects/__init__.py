"""The linear algebra of crossed and nested random effects, in NumPy and SciPy."""
