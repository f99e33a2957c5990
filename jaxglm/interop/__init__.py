"""Models in other systems: scikit-learn and SQL."""
