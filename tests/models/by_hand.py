"""A small portfolio, its lasso's columns built by hand, and a general solver for them."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize


def portfolio(claimless=""):
    """The levels of `a` that are `claimless` have no claims."""
    rng = np.random.default_rng(1)
    size = 150
    rows = pd.DataFrame(
        {
            "a": rng.choice(list("pqrst"), size),
            "b": rng.choice(list("uvw"), size),
            "x": rng.normal(size=size),
            "k": rng.integers(1, 7, size),
            "year": rng.integers(2010, 2021, size),
            "e": rng.uniform(0.3, 2, size),
            "fold": rng.integers(1, 4, size),
        }
    )
    rate = np.exp(0.3 * rows.x + 0.5 * (rows.a == "q") + 0.4 * (rows.k > 3) - 0.4 * (rows.b == "v"))
    rows["y"] = rng.poisson(rate * rows.e * rng.gamma(2, 0.5, size)) * ~rows.a.isin(list(claimless))
    rows["cost"] = rng.gamma(3, rate)
    return rows


def columns_of(rows):
    def levels(column):
        return pd.get_dummies(column).to_numpy(float)

    def scaled(columns):
        centred = columns - np.average(columns, 0, rows.e)
        return columns / np.sqrt(np.average(centred**2, 0, rows.e))

    x = rows[["x"]].to_numpy()
    year = rows[["year"]].to_numpy()
    steps = 1.0 * (rows[["k"]].to_numpy() >= np.arange(2, 7))
    return {
        "1": np.ones((len(rows), 1)),
        "a": levels(rows.a),
        "b": levels(rows.b),
        "a:b": levels(rows.a + rows.b),
        "x": scaled(x),
        "b:x": scaled(levels(rows.b) * x),
        "years": scaled(np.hstack([year - 2015, year**2 - 2015**2])),
        "steps(k)": steps,
        "steps(k):b": np.hstack([steps * level[:, None] for level in levels(rows.b).T]),
        "steps(a)": 1.0 * (rows[["a"]].to_numpy(str) >= np.array(list("qrst"))),
    }


def poisson_means(rows, free, penalised="", strength=0, l1_ratio=1, slacks=None):
    """`slacks` takes the coefficients by term, and gives what must not be negative."""
    columns = columns_of(rows)
    names = free.split() + penalised.split()
    matrix = np.hstack([columns[name] for name in names])
    widths = [columns[name].shape[1] for name in names]
    weights = strength * np.repeat([name in penalised.split() for name in names], widths)
    size = sum(widths)
    claims = rows.y.to_numpy()
    exposure = rows.e.to_numpy()

    def objective(parts):
        coefficients = parts[:size] - parts[size:]
        eta = matrix @ coefficients
        means = exposure * np.exp(eta)
        l1 = np.tile(weights * l1_ratio, 2)
        ridge = weights * (1 - l1_ratio) * coefficients
        value = (means - claims * eta).sum() + l1 @ parts + ridge @ coefficients / 2
        gradient = matrix.T @ (means - claims) + ridge
        return value / len(rows), (np.concatenate([gradient, -gradient]) + l1) / len(rows)

    def constraint(parts):
        by_term = np.split(parts[:size] - parts[size:], np.cumsum(widths)[:-1])
        return slacks(dict(zip(names, by_term, strict=True)))

    parts = minimize(
        objective,
        np.zeros(2 * size),
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * (2 * size),
        constraints=() if slacks is None else {"type": "ineq", "fun": constraint},
        options={"ftol": 1e-15, "maxiter": 1000},
    ).x
    return exposure * np.exp(matrix @ (parts[:size] - parts[size:]))
