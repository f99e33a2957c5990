"""Sample data: one small real table and simulated portfolios."""

from importlib import resources

import numpy as np
import pandas as pd

from jaxglm.errors import InputError, check_count, is_number

__all__ = ["bus", "motor"]

# Each factor's levels, and its least and greatest relativity in Table 2 of Hössjer et al. (2009).
_FACTORS = {
    "years": (4, 1.2364, 1.0),
    "zone": (19, 0.5475, 1.0021),
    "car_age": (6, 1.0641, 0.7279),
    "premium_class": (10, 0.3988, 1.5873),
    "distance": (5, 0.8203, 1.2545),
}
_SEX_AGE = (0.8740, 1.4593)
_MEAN_RATE = 0.0669


def bus() -> pd.DataFrame:
    """Load a small real table: Swedish bus insurance, summed in 35 cells.

    Returns
    -------
    pandas.DataFrame
        The factors `zone` and `bus_age`, and each cell's `duration` in years, number of `claims` and `cost`.

    References
    ----------
    Haavardsson, N. F. *Non-life insurance mathematics.* Lecture slides on Poisson regression, University of
    Oslo. The table is from there, where zone 4 is called 9. It sums Wasa's data (Ohlsson and Johansson,
    2010).

    Examples
    --------
    >>> import jaxglm as jg
    >>> jg.datasets.bus().shape
    (35, 5)
    """
    with resources.files(__package__).joinpath("bus.csv").open() as file:
        return pd.read_csv(file).astype({"zone": "category", "bus_age": "category"})


def _shares(count: int, peak: float) -> np.ndarray:
    """Level sizes that fall away from a typical level, as a real book's do."""
    weights = 0.04 + np.exp(-(((np.linspace(0, 1, count) - peak) / 0.2) ** 2))
    return weights / weights.sum()


def motor(
    n: int = 439_283, seed: int = 0, *, xi: float = 0.0442, duration: float | None = None
) -> pd.DataFrame:
    """Simulate a motor portfolio of the shape in Hössjer et al. (2009), with a mean rate of 0.0669.

    The true tariff `rate` is a product of relativities. A policy's own rate is gamma about it, with the
    variance `xi * rate`, and its number of claims is Poisson with `t` times that as the mean.

    Parameters
    ----------
    n : int, default 439283
        The number of policies.
    seed : int, default 0
        The seed of the random draws.
    xi : float, default 0.0442
        The variation that the tariff leaves unexplained. With 0 the claims are Poisson about the tariff.
    duration : float, optional
        The `t` of every policy. By default it is from 0.25 to 1, and 1 for more than half of them.

    Returns
    -------
    pandas.DataFrame
        A row for each policy, whose `N` claims arise in `t` years and have the total `cost`, and its `rate`.
        The factors `years`, `zone`, `car_age`, `premium_class`, `distance` and `sex:age` make 65
        coefficients.

    References
    ----------
    Hössjer, O., Eriksson, B., Järnmalm, K. and Ohlsson, E. (2009). Assessing individual unexplained variation
    in non-life insurance. *ASTIN Bulletin* 39(1), 249–273.

    Examples
    --------
    >>> import jaxglm as jg
    >>> jg.datasets.motor(100).columns.tolist()
    ['years', 'zone', 'car_age', 'premium_class', 'distance', 'sex', 'age', 't', 'N', 'cost', 'rate']
    """
    check_count("n", n)
    check_count("seed", seed, 0)
    if not is_number(xi) or xi < 0 or duration is not None and not (is_number(duration) and duration > 0):
        raise InputError(f"`xi` must be 0 or more and `duration` above 0, not {xi!r} and {duration!r}.")
    generator = np.random.default_rng(seed)
    columns = {}
    rate = np.full(n, _MEAN_RATE)

    def draw(shares: np.ndarray, relativities: np.ndarray) -> np.ndarray:
        codes = np.searchsorted(shares.cumsum()[:-1], generator.random(n)).astype(np.int8)
        rate[:] *= (relativities / (shares @ relativities))[codes]
        return codes

    for name, (count, first, last) in _FACTORS.items():
        codes = draw(_shares(count, 0.65), np.geomspace(first, last, count))
        columns[name] = pd.Categorical.from_codes(codes, range(1, count + 1))
    # Risk falls with age until class 10, and then climbs to its highest in class 13.
    women = np.concatenate([np.geomspace(1.3, _SEX_AGE[0], 10), np.geomspace(*_SEX_AGE, 4)[1:]])
    men = np.concatenate([np.geomspace(1.42, 0.9, 10), [1.0, 1.13, 1.3]])
    cell = draw(np.outer([0.4, 0.6], _shares(13, 0.55)).ravel(), np.concatenate([women, men]))
    columns["sex"] = pd.Categorical.from_codes(cell // 13, ["F", "M"])
    columns["age"] = pd.Categorical.from_codes(cell % 13, range(1, 14))
    t = np.minimum(generator.uniform(0.25, 2.0, n), 1.0) if duration is None else np.full(n, float(duration))
    claims = generator.poisson(t * (generator.gamma(rate / xi, xi) if xi else rate))
    severity = 1500 * np.geomspace(0.8, 1.4, 10)[columns["premium_class"].codes]
    cost = generator.gamma(2 * claims, severity / 2).round(2)
    return pd.DataFrame({**columns, "t": t, "N": claims, "cost": cost, "rate": rate}, copy=False)
