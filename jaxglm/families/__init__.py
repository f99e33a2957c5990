"""Log-densities, links and mixing distributions, in plain JAX."""
