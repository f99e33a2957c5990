"""A design and a family become estimates: kernels, chunks, solvers and quadrature."""
