"""Fit awkward small models beside R, and count those where jaxglm ends lower or stalls.

    python benchmarks/awkward_fits.py [--count 1000] [--first 0]

It needs Rscript with jsonlite, MASS and statmod. Both tools' fitted means are judged by the formulas here.
"""

import argparse
import json
import subprocess
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxglm as jg

TOLERANCE = 1e-6
COUNT_LINKS = ("log", "identity", "sqrt")
BINARY_LINKS = ("logit", "probit", "cloglog", "log", "identity")
AMOUNT_LINKS = ("log", "identity", "inverse", "sqrt")
MODELS = [
    *(("poisson", link, {}) for link in (*COUNT_LINKS, "inverse")),
    *(("quasipoisson", link, {}) for link in COUNT_LINKS),
    *(("nb2", link, {}) for link in ("log", "log", *COUNT_LINKS)),
    *(("nb2", link, {"alpha": 0.7}) for link in COUNT_LINKS),
    *(("binomial", link, {}) for link in BINARY_LINKS),
    *(("gaussian", link, {}) for link in AMOUNT_LINKS),
    *(("gamma", link, {}) for link in AMOUNT_LINKS),
    *(("invgauss", link, {}) for link in AMOUNT_LINKS),
    *(("tweedie", link, {"power": 1.5}) for link in AMOUNT_LINKS),
    ("tweedie", "log", {"power": 2.5}),
    *(("quasibinomial", link, {}) for link in ("logit", "probit", "log")),
    ("binomial", "cauchit", {}),
    *((family, "power(1/3)", {}) for family in ("poisson", "gamma", "gaussian")),
    ("invgauss", "1/mu^2", {}),
]
FORMULAS = {
    "plain": ("x + g", "x * g"),
    "outliers": ("x", "x + g", "x + z"),
    "years": ("g * (year + I(year^2))", "0 + g + year + I(year^2)", "g:year + g:I(year^2)", "year * x + g"),
    "near-aliases": ("x + twin", "g + shadow", "g + year + age + born", "g:x + twin"),
    "empty cells": ("g * h", "g * h + x", "g:h + z"),
    "edges": ("x + g", "x", "g + h"),
}
VARIANCE_POWERS = {"gaussian": 0, "poisson": 1, "quasipoisson": 1, "gamma": 2, "invgauss": 3}


def draw_response(generator, family, options, level, trials):
    """`level` is a mean of about 1."""
    rows = len(level)
    if "binomial" in family:
        return generator.binomial(trials, np.clip(level / 2, 0, 1)) / trials
    if family == "nb2" or "poisson" in family:
        shape = generator.choice([1.0, 4.0, 100.0])
        return generator.poisson(generator.choice([1.5, 8]) * level * generator.gamma(shape, 1 / shape, rows))
    if options.get("power", 2) < 2:
        return generator.gamma(2 * generator.poisson(2 * level), 25)
    spread = generator.choice([0.2, 0.7, 1.3])
    return generator.choice([1, 1000]) * (level + 0.02) * generator.lognormal(0, spread, rows)


def draw_case(seed):
    generator = np.random.default_rng([12, seed])
    family, link, options = MODELS[seed % len(MODELS)]
    kind = generator.choice(list(FORMULAS))
    rows = int(generator.choice([16, 24, 40, 100, 400], p=[0.3, 0.25, 0.2, 0.15, 0.1]))
    g = generator.permutation(rows) % int(generator.integers(2, 4))
    h = generator.permutation(rows) % 3
    x = generator.uniform(0, 10, rows)
    year = generator.integers(2015, 2023, rows)
    age = generator.integers(18, 80, rows)
    level = np.exp(0.12 * (x - 5) + 0.3 * g - 0.2)
    if kind == "edges":
        level = np.maximum(x - 2, 0) / 3 * np.where(g == 1, generator.choice([0.0, 1.0, 2.0]), 1)
    if kind == "empty cells":
        h = np.where((g == 1) & (h == 2), 0, h)
        level = level * ((g != 0) | (h != 1))
    trials = np.full(rows, generator.choice([1, 10]) if "binomial" in family else 1)
    y = draw_response(generator, family, options, level, trials).astype(float)
    if kind == "outliers":
        x[0] = generator.choice([x[0], 20, 60])
        y[0] = 1 - round(y[0]) if "binomial" in family else np.ceil(y.mean() * generator.choice([10, 100]))
    columns = {
        "y": y,
        "w": trials,
        "x": x,
        "z": generator.normal(size=rows),
        "g": np.array(list("abc"))[g],
        "h": np.array(list("uvw"))[h],
        "year": year,
        "age": age,
        "born": year - age,
        "twin": x + 10.0 ** -generator.integers(3, 8) * generator.normal(size=rows),
        "shadow": 1 + g + 10.0 ** -generator.integers(3, 8) * generator.normal(size=rows),
    }
    formula = f"y ~ {generator.choice(FORMULAS[kind])}"
    rows = {name: column.tolist() for name, column in columns.items()}
    return {
        "seed": seed,
        "kind": kind,
        "family": family,
        "link": link,
        "formula": formula,
        "rows": rows,
    } | options


def tweedie_deviance(y, mu, power):
    if power == 0:
        return (y - mu) ** 2
    if power == 1:
        return 2 * special.kl_div(y, mu)
    if power == 2:
        return 2 * (y / mu - 1 - np.log(y / mu))
    saturated = y ** (2 - power) / ((1 - power) * (2 - power))
    claims = np.where(y > 0, y * mu ** (1 - power) / (1 - power), 0)
    return 2 * (saturated - claims + mu ** (2 - power) / (2 - power))


def loglik(case, means, alpha):
    """Up to a constant. A dispersion is profiled out, so that the response's units do not matter."""
    y, w = (np.array(case["rows"][name], float) for name in "yw")
    mu = np.array(means, float)
    family = case["family"]
    if "binomial" in family:
        return stats.binom.logpmf(np.rint(w * y), w, mu).sum()
    if family == "nb2" and alpha > 0:
        # As a product, since differences of lgamma lose the digits that matter when alpha is small.
        rising = sum(np.log1p(alpha * np.arange(count)).sum() for count in y)
        kernel = special.xlogy(y, mu) - (y + 1 / alpha) * np.log1p(alpha * mu) - special.gammaln(y + 1)
        return rising + kernel.sum()
    if family == "nb2" or "poisson" in family:
        return stats.poisson.logpmf(y, mu).sum()
    deviance = tweedie_deviance(y, mu, case.get("power", VARIANCE_POWERS.get(family))).sum()
    return -len(y) / 2 * np.log(deviance)


def fits_by_r(cases):
    with tempfile.TemporaryDirectory() as folder:
        asked, answered = Path(folder, "cases.json"), Path(folder, "results.json")
        asked.write_text(json.dumps(cases))
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), asked, answered], check=True)
        return [[fit for fit in fits if fit] for fits in json.loads(answered.read_text())]


def fit_by_jaxglm(case):
    options = {name: case[name] for name in ("link", "alpha", "power") if name in case}
    return jg.glm(case["formula"], pd.DataFrame(case["rows"]), case["family"], weights="w", **options)


def judge(case, theirs):
    """The verdict, and how far jaxglm's log-likelihood is above R's best."""
    heights = [
        loglik(case, fit["means"], case.get("alpha") or 1 / (fit["theta"] or np.inf)) for fit in theirs
    ]
    best = np.nanmax([-np.inf, *heights])
    try:
        fit = fit_by_jaxglm(case)
    except jg.InputError:
        return ("REFUSED" if theirs else "neither fits"), np.nan
    gain = loglik(case, fit.fitted, fit.alpha or 0) - best
    if not gain > -TOLERANCE:
        return "WORSE", gain
    if not fit.converged:
        return ("STALLED" if any(fit["converged"] for fit in theirs) else "neither converges"), gain
    return ("R fails" if best == -np.inf else "better" if gain > TOLERANCE else "same"), gain


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first case's seed")
    arguments = parser.parse_args()
    jg.enable_cache()
    warnings.simplefilter("ignore")
    cases = [draw_case(seed) for seed in range(arguments.first, arguments.first + arguments.count)]
    verdicts = Counter()
    for case, theirs in zip(cases, fits_by_r(cases), strict=True):
        verdict, gain = judge(case, theirs)
        verdicts[verdict] += 1
        if verdict.isupper():
            described = {name: value for name, value in case.items() if name != "rows"}
            print(verdict, f"{gain:.3g}", len(case["rows"]["y"]), *described.values(), sep=" | ", flush=True)
    print(dict(verdicts.most_common()))
    raise SystemExit(any(verdict.isupper() for verdict in verdicts))


if __name__ == "__main__":
    main()
