"""The design matrix as codes and blocks of numbers, and the jitted sweep over its rows."""
