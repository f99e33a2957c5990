"""The level of `screen`, and how often it finds a planted interaction.

python benchmarks/screen_study.py [--runs 240] [--rows 10000]
"""

import argparse

import numpy as np
import pandas as pd
from tqdm import trange

import jaxglm as jg

LEVEL = 0.05
PLANTED = "zone:fuel"
RELATIVITY = 1.8


def portfolio(rng: np.random.Generator, rows: int, relativity: float) -> pd.DataFrame:
    """`relativity` multiplies the rate of diesel cars in one zone. `colour` and `noise` have no effect."""
    frame = pd.DataFrame(
        {
            "zone": pd.Categorical.from_codes(rng.integers(0, 4, rows), list("abcd")),
            "fuel": pd.Categorical.from_codes(rng.integers(0, 2, rows), ["petrol", "diesel"]),
            "age": rng.uniform(18, 80, rows),
            "colour": pd.Categorical.from_codes(rng.integers(0, 8, rows), list("stuvwxyz")),
            "noise": rng.normal(size=rows),
            "t": rng.uniform(0.1, 1, rows),
        }
    )
    rate = 0.2 * np.exp(0.1 * frame.zone.cat.codes + 0.2 * frame.fuel.cat.codes - 0.01 * (frame.age - 40))
    rate *= np.where((frame.zone == "d") & (frame.fuel == "diesel"), relativity, 1)
    return frame.assign(N=rng.poisson(frame.t * rate))


def pvalues(rng: np.random.Generator, runs: int, rows: int, relativity: float) -> pd.DataFrame:
    """A row for each run, and a column for each term."""
    found = []
    for _ in trange(runs, disable=None):
        fit = jg.glm("N ~ zone + fuel + age", portfolio(rng, rows, relativity), exposure="t")
        found.append(jg.screen(fit).pvalue)
    return pd.DataFrame(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=240)
    parser.add_argument("--rows", type=int, default=10_000)
    arguments = parser.parse_args()
    rng = np.random.default_rng(1)
    null = pvalues(rng, arguments.runs, arguments.rows, 1.0)
    planted = pvalues(rng, max(1, arguments.runs // 4), arguments.rows, RELATIVITY)
    rejected = pd.DataFrame({"true model": (null < LEVEL).mean(), "planted": (planted < LEVEL).mean()})
    print(rejected.map("{:.1%}".format))
    print(f"All tests of the true model: {(null < LEVEL).mean(axis=None):.1%} reject")
    print(f"{PLANTED} comes first in {(planted.idxmin(axis=1) == PLANTED).mean():.0%} of the planted runs")


if __name__ == "__main__":
    main()
