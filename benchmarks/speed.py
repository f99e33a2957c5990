"""Time jaxglm beside its peers, from a data frame to coefficients and standard errors.

    python benchmarks/speed.py [case ...] [--device gpu] [--peers glum ...]

Each tool runs alone in a new process. The answers are compared, and a peer's setting counts only if its
answer agrees. Results go to benchmarks/output.
"""

import argparse
import json
import multiprocessing
import os
import platform
import statistics
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path

import numpy as np
from cases import CASES
from memory import PeakMemory
from tools import SETTINGS

OUTPUT = Path(__file__).parent / "output"
PACKAGES = ("jaxglm", "jax", "numpy", "pandas", "glum", "statsmodels", "pyfixest", "gpboost")


def measure(name: str, tool: str, setting: int, device: str | None) -> dict:
    case, (run, options) = CASES[name], SETTINGS[tool][setting]
    frame, options = case.build(), {**options, "device": device} if tool == "jaxglm" else options
    __import__("statsmodels.api" if tool == "statsmodels" else tool)
    warnings.simplefilter("ignore")
    with PeakMemory() as memory:
        start = time.perf_counter()
        answer = run(case, frame, **options)
        first = time.perf_counter() - start
    means, errors = answer()
    del answer
    times: list[float] = []
    while len(times) < 15 and (sum(times) < 5 or len(times) < 3 and sum(times) < 30):
        start = time.perf_counter()
        run(case, frame, **options)
        times.append(time.perf_counter() - start)
    means = np.asarray(means)
    figures = {"first": first, "warm": statistics.median(times), "memory": memory.added, "setting": options}
    return {**figures, "means": means[:: max(1, len(means) // 20_000)], "errors": np.asarray(errors)}


def disagreement(name: str, ours: dict, theirs: dict) -> tuple[float, bool]:
    """The largest difference between two answers, and whether it is small enough to call them the same."""
    case = CASES[name]
    if case.group:  # GPBoost's Laplace approximation is biased, most in the intercept: compare the slopes
        gap = float(np.abs(ours["means"] - theirs["means"])[1:].max())
        return gap, gap < 0.02
    if not case.compare_errors:
        from scipy.special import kl_div

        counts = case.build()[case.response].to_numpy()
        gap = abs(kl_div(counts, theirs["means"]).sum() / kl_div(counts, ours["means"]).sum() - 1)
        return float(gap), gap < 1e-4
    gap = float(np.abs(theirs["means"] / ours["means"] - 1).max())
    # For NB2 with alpha estimated, statsmodels gives observed-information errors where jaxglm follows R.
    return gap, gap < 1e-4 and np.allclose(theirs["errors"], ours["errors"], rtol=5e-3)


def alone(*arguments) -> dict:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def run_case(name: str, peers: list[str] | None, device: str | None) -> list[dict]:
    ours = alone(name, "jaxglm", 0, device)
    rows = [{"tool": "jaxglm", **ours}]
    for peer, target in CASES[name].targets.items():
        if peers is not None and peer not in peers:
            continue
        tried = [alone(name, peer, setting, None) for setting in range(len(SETTINGS[peer]))]
        for result in tried:
            result["gap"], result["agrees"] = disagreement(name, ours, result)
        best = min(
            tried,
            key=lambda result: (not result["agrees"], result["warm"] if result["agrees"] else result["gap"]),
        )
        rows.append(
            {
                "tool": peer,
                **best,
                "agrees": bool(best["agrees"]),
                "ratio": best["warm"] / ours["warm"],
                "target": target,
            }
        )
    return [
        {"case": CASES[name].title, **{k: v for k, v in row.items() if k not in ("means", "errors")}}
        for row in rows
    ]


def two_digits(ratio: float) -> str:
    """Ratios move too much between runs for a third digit to mean anything."""
    rounded = float(f"{ratio:.2g}")
    return f"{rounded:.1f}" if rounded < 10 else f"{rounded:.0f}"


def line(row: dict) -> str:
    own = row["tool"] == "jaxglm"
    gap = "" if own else f"{row['gap']:.0e}{'' if row['agrees'] else ' DIFFERS'}"
    ratio = "" if own else two_digits(row["ratio"])
    cells = [
        row["case"] * own,
        row["tool"],
        f"{row['warm']:.3f}",
        ratio,
        f"{row['first']:.2f}",
        f"{row['memory']:,.0f}",
        gap,
    ]
    return f"| {' | '.join(cells)} |"


def chart(rows: list[dict], path: Path) -> None:
    """Dots, since a bar's length means nothing on a log axis."""
    from matplotlib.figure import Figure

    own_first = {row["case"]: row["first"] for row in rows if row["tool"] == "jaxglm"}
    peers = [row for row in rows if row["tool"] != "jaxglm"][::-1]
    labels = [f"{row['case']}: {row['tool']}" for row in peers]
    warm = [row["ratio"] for row in peers]
    first = [row["first"] / own_first[row["case"]] for row in peers]

    figure = Figure(figsize=(9, 1.2 + 0.28 * len(peers)), layout="constrained")
    axes = figure.subplots()
    axes.axvline(1, color="black", linewidth=0.8)
    axes.plot(warm, labels, "o", color="#2b6cb0", label="warm")
    axes.plot(first, labels, "o", color="#dd6b20", markerfacecolor="white", label="first call")
    axes.set(xscale="log", xlabel="peer's time over jaxglm's (right of 1, jaxglm is quicker)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(color="#e4e7eb")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of: {', '.join(CASES)}")
    parser.add_argument("--device", help="jaxglm's device, such as gpu or cpu:0")
    parser.add_argument("--peers", nargs="*", help="only these peers")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown case {min(unknown)}")
    names = arguments.cases or [
        name for name in CASES if name != "fremtpl2" or os.environ.get("JAXGLM_SHARED")
    ]
    machine = {
        "python": platform.python_version(),
        "cores": os.cpu_count(),
        "device": arguments.device or "default",
    }
    versions = {**machine, **{package: metadata.version(package) for package in PACKAGES}}
    print(", ".join(f"{name} {version}" for name, version in versions.items()), end="\n\n")
    print("| Case | Tool | Warm, s | Ratio | First call, s | Added memory, MB | Difference |")
    print("|---|---|--:|--:|--:|--:|--:|")
    rows = []
    for name in names:
        rows += (found := run_case(name, arguments.peers, arguments.device))
        print("\n".join(map(line, found)), flush=True)
    OUTPUT.mkdir(exist_ok=True)
    (OUTPUT / "speed.json").write_text(json.dumps({"versions": versions, "results": rows}, indent=1))
    if any(row["tool"] != "jaxglm" for row in rows):
        chart(rows, OUTPUT / "speed.png")
    raise SystemExit(not all(row.get("agrees", True) for row in rows))


if __name__ == "__main__":
    main()
