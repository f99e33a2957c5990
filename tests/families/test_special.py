"""The pieces of log-densities, against NumPy and SciPy."""

import jax
import numpy as np
from scipy import special as scipy_special

from jaxglm.families import special
from jaxglm.families.base import with_slope


def test_log1p():
    sizes = np.geomspace(1e-300, 1e300, 20_001)
    x = np.concatenate([sizes, -sizes[sizes < 1], np.linspace(-0.999, 3, 9_999), [0, -1, -2, np.inf, np.nan]])
    with jax.enable_x64(True), np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(special.log1p)(x), np.log1p(x), rtol=1e-15)


def test_the_derivatives_of_stirlings_error():
    x = np.geomspace(1e-3, 50, 200)
    with jax.enable_x64(True):
        (_, first), (_, second) = with_slope(lambda x: with_slope(special.stirling_error, x), x)
    np.testing.assert_allclose(first, scipy_special.digamma(x) - np.log(x) + 0.5 / x, rtol=1e-9)
    np.testing.assert_allclose(second, scipy_special.polygamma(1, x) - 1 / x - 0.5 / x**2, rtol=1e-9)
