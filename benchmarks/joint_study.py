"""Coverage in models with further formulas or crossed effects, the level of `zero_test`, and Laplace's bias.

python benchmarks/joint_study.py [study ...] [--scale 1]
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit
from tqdm import trange

import jaxglm as jg
from jaxglm.formula.terms import Formula

ROWS = 2_000
LEVEL = 0.05
MEAN = {"Intercept": 0.3, "x": 0.3, "urban": -0.4}
ZERO = {"zero:Intercept": -0.8, "zero:x": 0.5}
DISPERSION = {"dispersion:Intercept": -0.7, "dispersion:x": 0.4}
FORMULA = "y ~ x + urban"
CROSSED = {"postcode": (100, 0.2), "broker": (40, 0.1)}
"""Each factor's levels, and the variance of its effect."""
ALPHA = 0.7
NULL_RATE = 0.5
GROUPS = 4_000
YEARS = 3
VARIANCES = (0.1, 0.5, 1.0)
CLAIMS = (0.25, 0.5, 1, 2, 5, 10, 20)
"""The mean number in a group."""
HARMLESS_BIAS = 0.05
"""Of a variance, as a share of the exact fit's."""

Outcome = dict[str, float]


def portfolio(generator: np.random.Generator) -> pd.DataFrame:
    """Policies that last from a month to a year. `rate` is the mean formula's, for a year."""
    x = generator.normal(size=ROWS)
    urban = generator.integers(0, 2, ROWS)
    rate = np.exp(MEAN["Intercept"] + MEAN["x"] * x + MEAN["urban"] * urban)
    return pd.DataFrame({"x": x, "urban": urban, "t": generator.integers(30, 366, ROWS) / 365, "rate": rate})


def covered(fit: jg.Fit, truth: dict[str, float]) -> Outcome:
    """A missing limit counts as a miss."""
    limits = fit.confint()
    outcome = {name: limits.lower[name] <= value <= limits.upper[name] for name, value in truth.items()}
    return outcome | {"converged": fit.converged}


def is_zero(generator: np.random.Generator, policies: pd.DataFrame) -> np.ndarray:
    return generator.random(ROWS) < expit(ZERO["zero:Intercept"] + ZERO["zero:x"] * policies.x.to_numpy())


def inflated(generator: np.random.Generator) -> Outcome:
    policies = portfolio(generator)
    policies["y"] = np.where(is_zero(generator, policies), 0, generator.poisson(policies.t * policies.rate))
    return covered(jg.glm(FORMULA, policies, exposure="t", zero="~ x"), MEAN | ZERO)


def hurdle(generator: np.random.Generator) -> Outcome:
    policies = portfolio(generator)
    counts = stats.poisson((policies.t * policies.rate).to_numpy())
    positive = counts.ppf(generator.uniform(counts.pmf(0), 1))
    policies["y"] = np.where(is_zero(generator, policies), 0, positive)
    return covered(jg.glm(FORMULA, policies, exposure="t", hurdle="~ x"), MEAN | ZERO)


def dispersion(generator: np.random.Generator) -> Outcome:
    claims = portfolio(generator)
    phi = np.exp(DISPERSION["dispersion:Intercept"] + DISPERSION["dispersion:x"] * claims.x)
    claims["y"] = generator.gamma(1 / phi, claims.rate * phi)
    return covered(jg.glm(FORMULA, claims, "gamma", link="log", dispersion="~ x"), MEAN | DISPERSION)


def crossed(generator: np.random.Generator) -> Outcome:
    policies = portfolio(generator)
    for name, (levels, variance) in CROSSED.items():
        policies[name] = generator.permutation(ROWS) % levels
        policies["rate"] *= np.exp(generator.normal(0, np.sqrt(variance), levels))[policies[name]]
    policies["y"] = generator.poisson(policies.t * policies.rate)
    return covered(jg.glmm(f"{FORMULA} + (1 | postcode) + (1 | broker)", policies, exposure="t"), MEAN)


def no_extra_zeros(family: str, generator: np.random.Generator) -> Outcome:
    policies = portfolio(generator)
    means = NULL_RATE * policies.t * policies.rate
    if family == "nb2":
        means *= generator.gamma(1 / ALPHA, ALPHA, ROWS)
    fit = jg.glm(FORMULA, policies.assign(y=generator.poisson(means)), family, exposure="t")
    pvalue = jg.zero_test(fit).pvalue
    # A missing p-value would otherwise pass for a test that holds its level.
    return {"rejected": pvalue < LEVEL, "the p-value is missing": np.isnan(pvalue)}


def both_variances(generator: np.random.Generator, variance: float, claims: float) -> tuple[float, float]:
    """Laplace's estimate and the exact one, from the same panel."""
    group = np.repeat(np.arange(GROUPS), YEARS)
    effects = generator.normal(-variance / 2, np.sqrt(variance), GROUPS)
    panel = pd.DataFrame({"group": group, "y": generator.poisson(claims / YEARS * np.exp(effects[group]))})

    def estimate() -> float:
        fit = jg.glmm("y ~ (1 | group)", panel)
        return jg.variance_components(fit).estimate.item() if fit.converged else np.nan

    # No argument asks for Laplace's method where the exact one is at hand.
    with mock.patch.object(Formula, "has_lone_intercept", False), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Laplace's method")
        approximate = estimate()
    return approximate, estimate()


def laplace_bias(generator: np.random.Generator, runs: int) -> str:
    """The bias is a ratio of means, since a single exact estimate can be 0."""
    rows = []
    for claims in CLAIMS:
        for variance in VARIANCES:
            laplace, exact = np.transpose([both_variances(generator, variance, claims) for _ in range(runs)])
            ratio = laplace.mean() / exact.mean()
            error = stats.sem(laplace - ratio * exact) / exact.mean()
            rows.append((claims, variance, exact.mean(), ratio - 1, error))
    table = pd.DataFrame(rows, columns=["claims", "variance", "exact", "bias", "Monte Carlo error"])
    last_harmed = table.claims[~(table.bias.abs() <= HARMLESS_BIAS)].max()
    enough = next((claims for claims in CLAIMS if not claims <= last_harmed), "none of these numbers of")
    verdict = f"Every bias is within {HARMLESS_BIAS:.0%} from {enough} claims for each group."
    return f"{table.round(4).to_string(index=False)}\n{verdict}"


def shares(study: Callable[[np.random.Generator], Outcome], generator: np.random.Generator, runs: int) -> str:
    outcomes = pd.DataFrame([study(generator) for _ in trange(runs, disable=None)], dtype=float)
    table = outcomes.agg(["mean", "sem"]).T
    return table.rename(columns={"sem": "Monte Carlo error"}).round(4).to_string()


STUDIES: dict[str, tuple[Callable[[np.random.Generator, int], str], int]] = {
    "zero": (partial(shares, inflated), 300),
    "hurdle": (partial(shares, hurdle), 300),
    "dispersion": (partial(shares, dispersion), 300),
    "crossed": (partial(shares, crossed), 300),
    "level-poisson": (partial(shares, partial(no_extra_zeros, "poisson")), 500),
    "level-nb2": (partial(shares, partial(no_extra_zeros, "nb2")), 500),
    "laplace": (laplace_bias, 5),
}
"""Each with its runs. Two fits of the same data differ little from run to run, so their ratio needs few."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="study", help=f"any of: {', '.join(STUDIES)}")
    parser.add_argument("--scale", type=float, default=1, help="multiplies each study's runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"There is no study {min(unknown)}. Choose from {', '.join(STUDIES)}.")
    for name in arguments.studies or STUDIES:
        study, usual_runs = STUDIES[name]
        runs = max(round(arguments.scale * usual_runs), 2)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jg.FitWarning)
            table = study(np.random.default_rng(list(STUDIES).index(name)), runs)
        print(f"\n{name}: {runs} runs, {len(caught)} warnings", *(own.message for own in caught[:1]))
        print(table, flush=True)


if __name__ == "__main__":
    main()
