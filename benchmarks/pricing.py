"""Time one quote beside an earlier revision, and a portfolio's pricing beside its fits. It needs
JAXGLM_SHARED.

    python benchmarks/pricing.py [quotes] [portfolios] [--turns 3] [--revision a8b981e]

The two sides of each ratio take turns. Each case replaces its own entry in benchmarks/output/quotes.json or
portfolios.json.
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import cases
import harness
import numpy as np
import pandas as pd

import jaxglm as jg

BEFORE_QUOTES = "a8b981e"
"""A revision in which one row went the way of any table."""
QUOTED_POLICIES = 500
TOLERANCE = 1e-6
"""Each revision makes its own fits."""
_TERMS = "ns(DrivAge, 5) + log(BonusMalus) + cut(VehAge, c(-1, 0, 10, Inf)) + VehBrand + VehGas + Area"
QUOTES = {
    "freMTPL2": _TERMS,
    "With a spline of a number that never repeats": f"{_TERMS} + ns(log(Value), 4)",
}
SEVERITY = "cost / N ~ log(DrivAge) + VehGas"
PORTFOLIO_ROWS = 5_000_000
_FACTORS = " + ".join(cases.FACTORS)
PORTFOLIOS = {
    "Only factors": _FACTORS,
    "With a spline of whole numbers": f"{_FACTORS} + ns(power, 5)",
    "With a spline of a number that never repeats": f"{_FACTORS} + ns(value, 5)",
}

# Every policy is quoted once, by a tariff that has just been loaded and has priced one other.
QUOTING = """
import json, sys, time, pandas as pd, jaxglm as jg
folder, form, count = sys.argv[1:]
rows = json.load(open(f"{folder}/rows.json"))
first, *others = rows if form == "dict" else [pd.DataFrame([row]) for row in rows]
found = []
for number in range(int(count)):
    prices = jg.tariff(jg.load(f"{folder}/{form}-{number}"), jg.load(f"{folder}/{form}-severity"))
    prices.predict(first)
    began = time.perf_counter()
    premiums = [prices.predict(row) for row in others]
    seconds = (time.perf_counter() - began) / len(others)
    found.append({"seconds": seconds, "premiums": [premium.item() for premium in premiums]})
print(json.dumps(found))
"""
FITTING = """
import sys, pandas as pd, jaxglm as jg
folder, form, severity, *terms = sys.argv[1:]
train = pd.read_parquet(f"{folder}/train.parquet")
jg.glm(severity, train[train.N > 0], "gamma", weights="N").save(f"{folder}/{form}-severity")
for number, own in enumerate(terms):
    jg.glm(f"N ~ {own}", train, exposure="Exposure", base="largest").save(f"{folder}/{form}-{number}")
print("null")
"""


def write_french_policies(folder: Path, shrink: int) -> None:
    policies = pd.read_csv(harness.shared_file("fremtpl2freq.csv.gz"))[::shrink]
    claims = pd.read_csv(harness.shared_file("fremtpl2sev.csv.gz"))
    totals = claims.groupby("IDpol").ClaimAmount.agg(N="size", cost="sum")
    policies = policies.join(totals, on="IDpol").fillna({"N": 0, "cost": 0})
    policies["Value"] = np.random.default_rng(2).lognormal(9.5, 0.5, len(policies))
    train, test = jg.split(policies, test=0.2, seed=1)
    train.to_parquet(folder / "train.parquet")
    test.sample(1 + QUOTED_POLICIES, random_state=1).to_json(folder / "rows.json", orient="records")


def quotes(arguments: argparse.Namespace) -> bool:
    """True if the two revisions give the same premiums."""
    with tempfile.TemporaryDirectory() as folder, harness.checked_out(arguments.revision) as earlier:
        write_french_policies(Path(folder), arguments.shrink)
        sides = ((earlier, "frame"), (harness.ROOT, "dict"))
        for source, form in sides:  # each saves in its own format, as older files have no ranges to check
            harness.run_python(source, "-c", FITTING, folder, form, SEVERITY, *QUOTES.values())
        turns = [
            [harness.run_python(source, "-c", QUOTING, folder, form, len(QUOTES)) for source, form in sides]
            for _ in range(arguments.turns)
        ]
    verdicts = []
    for number, title in enumerate(QUOTES):
        theirs, ours = ([turn[side][number] for turn in turns] for side in (0, 1))
        verdicts.append(bool(np.allclose(ours[0]["premiums"], theirs[0]["premiums"], TOLERANCE, 0)))
        times = [[found["seconds"] for found in side] for side in (theirs, ours)]
        report("quotes", title, times, arguments.shrink, revision=arguments.revision, agrees=verdicts[-1])
    return all(verdicts)


def timed(function: Callable, *arguments) -> tuple[float, object]:
    began = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - began, result


def portfolios(arguments: argparse.Namespace) -> bool:
    """True if the premiums sum to the total that the tariff predicts from its fits' own means."""
    policies = cases.with_value(PORTFOLIO_ROWS // arguments.shrink)
    policies["power"] = np.random.default_rng(3).integers(30, 200, len(policies))
    claims = policies[policies.N > 0]

    def fits(terms: str) -> tuple[jg.Fit, jg.Fit]:
        frequency = jg.glm(f"N ~ {terms}", policies, exposure="t")
        return frequency, jg.glm(f"cost / N ~ {terms}", claims, "gamma", weights="N")

    verdicts = []
    for title, terms in PORTFOLIOS.items():
        fits(terms)  # compiles
        fitting = []
        pricing = []
        for _ in range(arguments.turns):
            seconds, fitted = timed(fits, terms)
            fitting.append(seconds)
            prices = jg.tariff(*fitted)
            seconds, premiums = timed(prices.predict, policies)
            pricing.append(seconds)
        verdicts.append(bool(np.isclose(premiums.sum(), prices.predicted_cost, 1e-9)))
        more = {"rows": len(policies), "agrees": verdicts[-1]}
        report("portfolios", title, [fitting, pricing], arguments.shrink, **more)
    return all(verdicts)


def report(name: str, title: str, times: list[list[float]], shrink: int, **more) -> None:
    ratio = harness.ratios(*times)
    harness.save(name, title, {"times": times, "ratio": ratio, **more, **harness.setup()}, shrink)
    theirs, ours = (f"{1000 * statistics.median(side):.3g} ms" for side in times)
    verdict = "agrees" if more["agrees"] else "DIFFERS"
    print(
        f"{title}: {ours} against {theirs}, {harness.with_range(ratio)} times as fast; {verdict}", flush=True
    )


def main() -> None:
    parts = {"quotes": quotes, "portfolios": portfolios}
    parser = harness.parser_for(__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of: {', '.join(parts)}")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--revision", default=BEFORE_QUOTES, help="the one that quotes are timed beside")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"There is no part {min(unknown)}. Choose from {', '.join(parts)}.")
    if arguments.turns < 1:
        parser.error("--turns must be 1 or more.")
    verdicts = [parts[name](arguments) for name in arguments.parts or parts]
    raise SystemExit(not all(verdicts))


if __name__ == "__main__":
    main()
