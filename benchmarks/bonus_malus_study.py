"""The simulation studies of Lee, Kim and Ahn (sections 3.2, 4.1, 4.2, 5.1, 6.1 and 6.2), at their sizes.

    python benchmarks/bonus_malus_study.py [--share 0.1]

Tables are printed, and figures go to benchmarks/output.
"""

import argparse
import itertools
import multiprocessing
import os
import time
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from tqdm import tqdm

import jaxglm as jg

OUTPUT = Path(__file__).parent / "output"
YEARS, FORMULA = 5, "N ~ x1 + x2 + (1 | policy)"
SHARED, SATURATED = (0, 1 / 6, 2 / 6, 3 / 6), (0, 1 / 3, 2 / 3, 1)
FURTHER_ALPHA = 0.5  # section 4.2 does not state its alpha
MODELS = {"Model 2": "poisson", "Model 3": "nb2"}


def gamma(generator: np.random.Generator, variance: float, size: int) -> np.ndarray:
    return generator.gamma(1 / variance, variance, size) if variance else np.ones(size)


def lognormal(generator: np.random.Generator, log_variance: float, size: int) -> np.ndarray:
    return generator.lognormal(-log_variance / 2, log_variance**0.5, size)


def portfolio(policies: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Equations 9 and 10."""
    policy = np.repeat(np.arange(policies), YEARS)
    x1, x2 = 1 + policy % 6 // 2, 1 + policy % 2
    return pd.DataFrame({"policy": policy, "x1": x1, "x2": x2}), np.exp(-0.5 + 0.5 * x1 + 0.5 * x2)


def false_effect(generator: np.random.Generator, saturated: float) -> list[dict]:
    rows, mean = portfolio(30)
    rows["N"] = generator.poisson(mean * lognormal(generator, saturated, len(mean)))
    return [{"saturated": saturated, "variance": jg.glmm(FORMULA, rows, mixing="gamma").random["variance"]}]


def two_models(generator: np.random.Generator, alpha: float, shared: float, saturated: float) -> list[dict]:
    rows, mean = portfolio(120)
    own_mean = mean * lognormal(generator, shared, 120)[rows.policy]
    rows["N"] = generator.poisson(
        own_mean * gamma(generator, saturated, len(mean)) * gamma(generator, alpha, len(mean))
    )
    spread, between = (alpha * (1 + saturated) + saturated) * np.exp(shared), np.expm1(shared)
    true_factor = np.mean(YEARS * between * mean / (YEARS * between * mean + 1 + spread * mean))
    # The next year's squared error is taken in expectation, which removes its simulation noise.
    next_mean = own_mean[::YEARS]
    chance = np.mean(next_mean + spread / np.exp(shared) * next_mean**2)
    setting, found = (
        {"alpha": alpha, "shared": shared, "saturated": saturated, "true factor": true_factor},
        [],
    )
    for model, family in MODELS.items():
        fit = jg.glmm(FORMULA, rows, family)
        rated = jg.buhlmann(fit)
        figures = {
            "variance": fit.random["variance"],
            "factor": rated.factor.mean(),
            "converged": fit.converged,
        }
        found.append(
            {
                **setting,
                "model": model,
                **figures,
                "error": chance + np.mean((rated.premium - next_mean) ** 2),
            }
        )
    return found


def score_test(generator: np.random.Generator, alpha: float, shared: float) -> list[dict]:
    policy, x = np.repeat(np.arange(100), YEARS), generator.random(100 * YEARS)
    mean = np.exp(x) * gamma(generator, shared, 100)[policy] * gamma(generator, alpha, len(x))
    rows = pd.DataFrame({"policy": policy, "x": x, "N": generator.poisson(mean)})
    tests = {"NB": "nb2", "Pinquet": "poisson"} if shared == 0 else {"NB": "nb2"}
    rejects = {
        name: jg.shared_effect_test(jg.glm("N ~ x", rows, family), "policy").pvalue < 0.05
        for name, family in tests.items()
    }
    return [
        {"alpha": alpha, "shared": shared, **{name: float(rejected) for name, rejected in rejects.items()}}
    ]


STUDIES = {
    false_effect: (100, [(variance,) for variance in SHARED]),
    two_models: (100, list(itertools.product((0, FURTHER_ALPHA), SHARED, SATURATED))),
    score_test: (1000, list(itertools.product((0.2, 0.5, 1.0), np.arange(11) / 10))),
}


def work(task: tuple) -> tuple[str, list[dict]]:
    seed, study, setting, runs = task
    generator = np.random.default_rng(seed)
    return study.__name__, [row for _ in range(runs) for row in study(generator, *setting)]


def draw_grid(results: pd.DataFrame, column: str, truth: str | None, name: str) -> None:
    figure = Figure(figsize=(10, 9), layout="constrained")
    grid = figure.subplots(4, 4, sharey=truth is not None).ravel()
    for axes, ((shared, saturated), runs) in zip(grid, results.groupby(["shared", "saturated"]), strict=True):
        axes.boxplot(
            [runs[column][runs.model == model] for model in MODELS], tick_labels=list(MODELS), widths=0.5
        )
        if truth:
            axes.axhline(runs[truth].iloc[0], linestyle=":", color="#2b6cb0")
        axes.set_title(f"shared {shared:.2f}, saturated {saturated:.2f}", fontsize=9)
    figure.suptitle(name + (" (dotted: the truth)" if truth else ""))
    figure.savefig(OUTPUT / f"{name.lower().replace(' ', '_').replace(',', '')}.png", dpi=80)


def report(results: dict[str, pd.DataFrame]) -> None:
    first, power = (
        results["false_effect"].groupby("saturated").variance,
        results["score_test"].groupby(["shared", "alpha"]).mean(),
    )
    print(
        "Section 3.2: Model 2's variance on independent data", first.agg(["mean", "std"]).round(4), sep="\n"
    )
    print("Section 5.1: share rejected", power.unstack().round(3), sep="\n")
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.boxplot([runs for _, runs in first], tick_labels=[f"{variance:.2f}" for variance in SHARED])
    left.set(title="Section 3.2", xlabel="saturated variance", ylabel="shared variance that Model 2 finds")
    power.NB.unstack().plot(
        ax=right, marker="o", title="Section 5.1", xlabel="shared variance", ylabel="share rejected"
    )
    right.axhline(0.05, linestyle=":", color="grey")
    figure.savefig(OUTPUT / "false_effect_and_power.png", dpi=80)
    for number, (_, runs) in enumerate(results["two_models"].groupby("alpha"), 1):
        means = runs.pivot_table(
            ["variance", "factor", "true factor", "error"], ["shared", "saturated"], "model"
        )
        print(
            f"Sections 4.{number} and 6.{number}: {runs.converged.mean():.1%} converged",
            means.round(3).to_string(),
            sep="\n",
        )
        draw_grid(runs, "variance", "shared", f"Shared variance, section 4.{number}")
        draw_grid(runs, "factor", "true factor", f"Credibility factor, section 6.{number}")
        draw_grid(runs, "error", None, f"Predictive error, section 6.{number}")


def take_a_core(cores: multiprocessing.Queue) -> None:
    if hasattr(os, "sched_setaffinity"):  # tiny fits gain nothing from threads
        os.sched_setaffinity(0, {cores.get()})


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--share", type=float, default=1, help="of the paper's numbers of runs")
    share, start, context = (
        parser.parse_args().share,
        time.perf_counter(),
        multiprocessing.get_context("spawn"),
    )
    jobs = [
        (study, setting, max(1, round(runs * share)))
        for study, (runs, settings) in STUDIES.items()
        for setting in settings
    ]
    cores, free = (
        os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count()),
        context.Queue(),
    )
    for core in cores:
        free.put(core)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    rows: dict[str, list[dict]] = {study.__name__: [] for study in STUDIES}
    with context.Pool(len(cores), take_a_core, (free,)) as pool:
        for name, found in tqdm(
            pool.imap(work, [(seed, *job) for seed, job in enumerate(jobs)]), "settings", len(jobs)
        ):
            rows[name] += found
    OUTPUT.mkdir(exist_ok=True)
    report({name: pd.DataFrame(found) for name, found in rows.items()})
    print(f"{time.perf_counter() - start:.0f} s on {len(cores)} cores")


if __name__ == "__main__":
    main()
