"""The coverage of a smooth's band, the level of its test, and whether `steps` finds planted bands.

python benchmarks/penalty_study.py [study ...] [--runs 500] [--rows 2000]
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from tqdm import trange

import jaxglm as jg

AGES = np.arange(18, 81)
LEVEL = 0.05
RATE = 0.5
GAMMA_SHAPE = 2
JUMPS = {25: -0.6, 45: -0.4, 65: 0.5}
"""In the log of the rate, by the age at which each band starts."""
LARGER = 10
"""The larger portfolios have this many times the rows."""
NOISE = {
    "s(a)": "tp",
    "s(b)": "cr",
    "s(zone)": "re",
    "s(c)": "cc",
    "ti(a, b)": "ti beside real main effects",
}

Outcome = dict[str, float]


def portfolio(generator: np.random.Generator, rows: int) -> pd.DataFrame:
    """Policies that last from a month to a year."""
    return pd.DataFrame(
        {
            "age": generator.choice(AGES, rows),
            "t": generator.integers(30, 366, rows) / 365,
            "zone": pd.Categorical(generator.integers(0, 20, rows)),
            **{name: generator.integers(0, 50, rows) / 49 for name in "abc"},
        }
    )


def curve(age: np.ndarray) -> np.ndarray:
    """The log of the true mean: high for the young, with a hump where their children start to drive."""
    return np.log(RATE) + np.exp((18 - age) / 8) + 0.3 * np.exp(-(((age - 50) / 8) ** 2))


def coverage(family: str, generator: np.random.Generator, rows: int) -> Outcome:
    """The share of ages at which the band holds the truth: that of the mean, and that of the relativity."""
    policies = portfolio(generator, rows)
    means = np.exp(curve(policies.age.to_numpy()))
    if family == "poisson":
        fit = jg.glm("y ~ s(age)", policies.assign(y=generator.poisson(policies.t * means)), exposure="t")
    else:
        amounts = generator.gamma(GAMMA_SHAPE, means / GAMMA_SHAPE)
        fit = jg.glm("y ~ s(age)", policies.assign(y=amounts), "gamma", link="log")
    truth = np.exp(curve(AGES))
    band = fit.predict(pd.DataFrame({"age": AGES, "t": 1.0}), se=True)
    table = jg.relativities(fit, values={"age": AGES})
    is_base = (table.lower == table.upper).to_numpy()
    relative = truth / truth[is_base].item()
    return {
        f"{family}: band of the mean covers": ((band.lower <= truth) & (truth <= band.upper)).mean(),
        f"{family}: band of the relativity covers": ((table.lower <= relative) & (relative <= table.upper))[
            ~is_base
        ].mean(),
    }


def rejections(formula: str, policies: pd.DataFrame, noise: list[str]) -> Outcome:
    pvalues = jg.smooths(jg.glm(formula, policies, exposure="t")).pvalue
    outcome = {f"{NOISE[label]}: rejected": pvalues[label] < LEVEL for label in noise}
    # A missing p-value would otherwise pass for a test that holds its level.
    return outcome | {"a p-value is missing": pvalues[noise].isna().any()}


def noise(generator: np.random.Generator, rows: int) -> Outcome:
    policies = portfolio(generator, rows)
    policies["y"] = generator.poisson(policies.t * RATE)
    formula = "y ~ s(a) + s(b, bs = 'cr') + s(zone, bs = 're') + s(c, bs = 'cc')"
    return rejections(formula, policies, ["s(a)", "s(b)", "s(zone)", "s(c)"])


def interaction(generator: np.random.Generator, rows: int) -> Outcome:
    policies = portfolio(generator, rows)
    effects = 0.4 * np.sin(2 * np.pi * policies.a) + 2 * (policies.b - 0.5) ** 2
    policies["y"] = generator.poisson(policies.t * RATE * np.exp(effects))
    return rejections("y ~ s(a, bs = 'cr') + s(b, bs = 'cr') + ti(a, b)", policies, ["ti(a, b)"])


def bands(rule: str, generator: np.random.Generator, rows: int) -> Outcome:
    policies = portfolio(generator, LARGER * rows)  # an edge is placed by the claims of a single age
    effects = sum(jump * (policies.age >= start) for start, jump in JUMPS.items())
    policies["y"] = generator.poisson(policies.t * RATE * np.exp(effects))
    fit = jg.glm("y ~ steps(age)", policies, exposure="t", penalty=jg.lasso(rule=rule))
    found = pd.Series(fit.coef.to_numpy()[1:], AGES[1:])
    planted = pd.Series(JUMPS)
    near = found.rolling(3, center=True).sum()[planted.index]
    return {
        f"{rule}: all edges found exactly": (found[planted.index] * planted > 0).all(),
        f"{rule}: all edges found within a year": (near * planted > 0).all(),
        f"{rule}: share of the jumps kept within a year": (near / planted).mean(),
        f"{rule}: other edges": (found.drop(planted.index) != 0).sum(),
    }


STUDIES: dict[str, tuple[Callable[[np.random.Generator, int], Outcome], float]] = {
    "poisson": (partial(coverage, "poisson"), 0.3),
    "gamma": (partial(coverage, "gamma"), 0.3),
    "noise": (noise, 1),
    "interaction": (interaction, 1),
    "steps-bic": (partial(bands, "bic"), 0.06),
    "steps-1se": (partial(bands, "1se"), 0.06),
    "poisson-larger": (lambda generator, rows: coverage("poisson", generator, LARGER * rows), 0.3),
}
"""Each with its share of the runs. An average over ages needs fewer than a rate of rejection does."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="study", help=f"any of: {', '.join(STUDIES)}")
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--rows", type=int, default=2_000)
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"There is no study {min(unknown)}. Choose from {', '.join(STUDIES)}.")
    for name in arguments.studies or STUDIES:
        study, share = STUDIES[name]
        generator = np.random.default_rng(list(STUDIES).index(name))
        runs = max(round(share * arguments.runs), 2)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jg.FitWarning)
            outcomes = [study(generator, arguments.rows) for _ in trange(runs, disable=None)]
        print(f"\n{name}: {runs} runs, {len(caught)} warnings", *(own.message for own in caught[:1]))
        table = pd.DataFrame(outcomes, dtype=float).agg(["mean", "sem"]).T
        print(table.rename(columns={"sem": "Monte Carlo error"}).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
