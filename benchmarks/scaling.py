"""Time and memory as the rows grow, in memory and from Parquet; and `decompose` beside the fit.

python benchmarks/scaling.py [--most 50000000]
"""

import argparse
import multiprocessing
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
from memory import PeakMemory

import jaxglm as jg

FORMULA = "N ~ years + zone + car_age + premium_class + distance + sex:age + offset(log(t))"
FILE_ROWS = 2_500_000


def median_seconds(work, times: int = 5) -> float:
    def once() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return statistics.median(once() for _ in range(times))


def write(folder: Path, rows: int) -> None:
    folder.mkdir()
    for number, start in enumerate(range(0, rows, FILE_ROWS)):
        jg.datasets.motor(min(FILE_ROWS, rows - start), number).to_parquet(folder / f"{number:03}.parquet")


def measure(folder: Path, in_memory: bool) -> tuple[float, float, float, pd.Series]:
    data = jg.read_table(folder) if in_memory else folder
    with PeakMemory() as memory:
        coefficients = jg.glm(FORMULA, data).coef
    return (
        median_seconds(lambda: jg.glm(FORMULA, data).se, 5 if in_memory else 3),
        memory.added,
        memory.peak,
        coefficients,
    )


def decompose_over_fit(rows: int) -> str:
    data = jg.datasets.motor(rows, 1)
    fit = jg.glm(FORMULA, data)
    jg.decompose(fit)
    fitting, splitting = (
        median_seconds(lambda: jg.glm(FORMULA, data).se, 9),
        median_seconds(lambda: jg.decompose(fit), 9),
    )
    return f"On {rows:,} rows, decompose takes {splitting:.2f} s: {splitting / fitting:.1f} times the fit."


def alone(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--most", type=int, default=50_000_000)
    most, before = parser.parse_args().most, {}
    print("| Rows | From | Seconds | Times a tenth of the rows | Added memory, MB | Peak, MB | Difference |")
    with tempfile.TemporaryDirectory() as scratch:
        for rows in (most // 100, most // 10, most):
            alone(write, folder := Path(scratch, str(rows)), rows)
            results = {source: alone(measure, folder, source == "memory") for source in ("memory", "Parquet")}
            for source, (seconds, added, peak, coefficients) in results.items():
                growth = f"{seconds / before[source]:.1f}" if source in before else ""
                gap, before[source] = (coefficients - results["memory"][3]).abs().max(), seconds
                print(
                    f"| {rows:,} | {source} | {seconds:.2f} | {growth} | {added:,.0f} | {peak:,.0f} | "
                    f"{gap:.0e} |",
                    flush=True,
                )
    print(alone(decompose_over_fit, most // 10))


if __name__ == "__main__":
    main()
