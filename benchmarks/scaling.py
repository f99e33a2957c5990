"""Time and memory as the rows grow, in memory and from Parquet; and `decompose` beside the fit.

python benchmarks/scaling.py
"""

import statistics
import tempfile
import time
from pathlib import Path

import harness
import pandas as pd
from memory import PeakMemory
from tools import uses_cell_totals

import jaxglm as jg

FORMULA = "N ~ years + zone + car_age + premium_class + distance + sex:age + offset(log(t))"
MOST_ROWS = 50_000_000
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


def measure(folder: Path, in_memory: bool) -> tuple[dict, pd.Series]:
    data = jg.read_table(folder) if in_memory else folder
    fits = []
    with PeakMemory() as memory:
        cell_totals = uses_cell_totals(lambda: fits.append(jg.glm(FORMULA, data)))
    coefficients = fits.pop().coef
    seconds = median_seconds(lambda: jg.glm(FORMULA, data).se, 5 if in_memory else 3)
    figures = {"seconds": seconds, "added": memory.added, "peak": memory.peak, "cell_totals": cell_totals}
    return figures, coefficients


def decompose_and_fit(rows: int) -> dict:
    data = jg.datasets.motor(rows, 1)
    fit = jg.glm(FORMULA, data)
    jg.decompose(fit)
    return {
        "rows": rows,
        "fit": median_seconds(lambda: jg.glm(FORMULA, data).se, 9),
        "seconds": median_seconds(lambda: jg.decompose(fit), 9),
    }


def main() -> None:
    shrink = harness.parser_for(__doc__).parse_args().shrink
    most = MOST_ROWS // shrink
    before: dict[str, float] = {}
    sizes = []
    with tempfile.TemporaryDirectory() as scratch:
        for rows in (most // 100, most // 10, most):
            harness.alone(write, folder := Path(scratch, str(rows)), rows)
            found = {name: harness.alone(measure, folder, name == "memory") for name in ("memory", "Parquet")}
            for source, (figures, coefficients) in found.items():
                growth = figures["seconds"] / before[source] if source in before else None
                before[source] = figures["seconds"]
                gap = float((coefficients - found["memory"][1]).abs().max())
                sizes.append({"rows": rows, "source": source, **figures, "growth": growth, "gap": gap})
                print(sizes[-1], flush=True)
    decompose = harness.alone(decompose_and_fit, most // 10)
    print("decompose:", decompose)
    harness.save("scaling", "tariff", {"sizes": sizes, "decompose": decompose, **harness.setup()}, shrink)


if __name__ == "__main__":
    main()
