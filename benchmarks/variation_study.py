"""Coverage of `decompose` and the level of `dispersion_test`, on portfolios of Hössjer's shape and size.

python benchmarks/variation_study.py [--runs 1000]
"""

import argparse

import numpy as np
import pandas as pd
from tqdm import trange

import jaxglm as jg

FORMULA = "N ~ years + zone + car_age + premium_class + distance + sex:age + offset(log(t))"
XI = 0.0442


def truth(policies: pd.DataFrame) -> pd.Series:
    t, rate = policies.t, policies.rate
    mean = np.average(rate, weights=t)
    explained, unexplained, noise = np.average((rate - mean) ** 2, weights=t), XI * mean, rate.sum() / t.sum()
    individual = explained + unexplained
    return pd.Series(
        {
            "r2": explained / (individual + noise),
            "cid": explained / individual,
            "xi": XI,
            "phi": 1 + unexplained / noise,
        }
    )


def run(seed: int, duration: float | None) -> dict[str, bool]:
    policies = jg.datasets.motor(seed=seed, xi=XI, duration=duration)
    fit, true = jg.glm(FORMULA, policies), truth(policies)
    table = jg.decompose(fit, adjust_df=True).table.loc[true.index]
    covered = {f"{name} covered": hit for name, hit in ((table.lower < true) & (true < table.upper)).items()}
    plain = fit.refit(policies.assign(N=np.random.default_rng([seed, 1]).poisson(policies.t * policies.rate)))
    return covered | {
        f"{method} rejects": jg.dispersion_test(plain, method).pvalue < 0.05
        for method in ("excess", "pearson")
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    runs = parser.parse_args().runs
    shares = {
        name: pd.DataFrame([run(seed, duration) for seed in trange(runs, desc=name, disable=None)]).mean()
        for name, duration in {"equal exposures": 1.0, "unequal exposures": None}.items()
    }
    print(pd.DataFrame(shares).map("{:.1%}".format))


if __name__ == "__main__":
    main()
