"""Normal random effects, integrated out by Laplace's method or, for a lone intercept, by quadrature."""
