"""The level of `dispersion_test` for each choice of weights, on Poisson claims with unequal exposures.

python benchmarks/dispersion_study.py [--runs 2000] [--rows 20000]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from tqdm import trange

import jaxglm as jg

FORMULA = "N ~ premium_class + distance"
WEIGHTS = ("inverse_variance", "exposure", "importance", "equal")
LEVEL = 0.05
CRITICAL = 1.6448536


def portfolio(rows: int, shortest_days: int) -> pd.DataFrame:
    """Policies that last from `shortest_days` to a year, with two columns of weights."""
    generator = np.random.default_rng(shortest_days)
    t = generator.integers(shortest_days, 366, rows) / 365
    policies = jg.datasets.motor(rows, seed=1)
    return policies.assign(t=t, importance=t * generator.uniform(0.5, 2, rows), equal=1.0)


def outcome(fit: jg.Fit, weights: str) -> list[bool]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jg.FitWarning)
        test = jg.dispersion_test(fit, weights=weights)
    is_doubted = any("unreliable" in str(warning.message) for warning in caught)
    return [test.pvalue < LEVEL, test.paper_statistic > CRITICAL, is_doubted]


def rejections(policies: pd.DataFrame, runs: int) -> pd.DataFrame:
    """For each choice of weights: how often the test and the paper's form reject, and the test warns."""
    means = policies.t * policies.groupby("premium_class", observed=True).rate.transform("mean")
    generator = np.random.default_rng(30)
    outcomes = []
    for _ in trange(runs, disable=None):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jg.FitWarning)  # of levels with no claims
            fit = jg.glm(FORMULA, policies.assign(N=generator.poisson(means)), exposure="t")
        outcomes.append([outcome(fit, weights) for weights in WEIGHTS])
    return pd.DataFrame(np.mean(outcomes, axis=0), list(WEIGHTS), ["test", "paper", "warns"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--rows", type=int, default=20_000)
    options = parser.parse_args()
    shares = {
        f"from {days} days": rejections(portfolio(options.rows, days), options.runs) for days in (30, 1)
    }
    print(pd.concat(shares, axis=1).map("{:.1%}".format))


if __name__ == "__main__":
    main()
