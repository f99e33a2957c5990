"""Time first calls, which include compiling, on dataCar. It needs JAXGLM_SHARED.

    python benchmarks/first_calls.py [--turns 3]
    python benchmarks/first_calls.py REVISION [--turns 3]

The first times seven steps as a whole process, in turns with R: with an empty cache, and then again.
The second times the first call of some slower functions, with an empty cache, in turns with a git revision.
"""

import os
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import harness
import numpy as np
import pandas as pd

TOLERANCE = 0.01
"""For estimates in standard errors, and other figures relatively. glmmTMB's Laplace fit is not exact."""
QUESTIONS = {
    "decompose": "str(jg.decompose(fit))",
    "all profile intervals": "fit.confint(method='profile')",
    "one profile interval": "fit.confint(method='profile', coefficients='veh_value')",
    "report": "jg.report(fit, sys.argv[2])",
    "Tweedie, power estimated": "jg.glm('claimcst0' + terms, cars, 'tweedie').se",
}
AFTER_ONE_FIT = """
import sys, time, warnings, pandas as pd, jaxglm as jg
warnings.simplefilter("ignore", jg.FitWarning)
cars = pd.read_csv(sys.argv[1])
terms = " ~ factor(agecat) + area + veh_body + veh_value + offset(log(exposure))"
fit = jg.glm("numclaims" + terms, cars)
str(fit.summary())
began = time.perf_counter()
{question}
print(time.perf_counter() - began)
"""


def steps_in_jaxglm(cars: Path) -> dict:
    return harness.run_python(harness.ROOT, harness.HERE / "seven_steps.py", cars)


def steps_in_r(cars: Path) -> dict:
    command = ["Rscript", harness.HERE / "seven_steps.R", cars]
    printed = subprocess.check_output(command, text=True, env={**os.environ, **harness.ONE_BLAS_THREAD})
    steps: dict = {}
    for step, kind, *figures in map(str.split, printed.splitlines()):
        steps.setdefault(step, {})[kind] = list(map(float, figures))
    return steps


def difference(ours: dict, theirs: dict) -> float:
    """The largest in one step."""
    gaps = [
        np.abs(np.subtract(ours[kind], figures) / (theirs["errors"] if kind == "estimates" else figures))
        for kind, figures in theirs.items()
    ]
    return float(np.concatenate(gaps).max())


def beside_r(cars: Path, turns: int, shrink: int) -> bool:
    times: dict[str, list[float]] = {"R": [], "empty": [], "again": []}
    gaps = []

    def timed(name: str, steps: Callable[[Path], dict]) -> dict:
        began = time.perf_counter()
        answers = steps(cars)
        times[name].append(time.perf_counter() - began)
        return answers

    for _ in range(turns):
        theirs = timed("R", steps_in_r)
        with harness.empty_cache():
            for name in ("empty", "again"):
                ours = timed(name, steps_in_jaxglm)
                gaps.append([difference(ours[step], theirs[step]) for step in theirs])
        print(", ".join(f"{name} {seconds[-1]:.2f} s" for name, seconds in times.items()), flush=True)
    by_step = dict(zip(theirs, np.max(gaps, axis=0).tolist(), strict=True))
    agrees = all(gap < TOLERANCE for gap in by_step.values())
    ratios = {name: harness.ratios(times["R"], times[name]) for name in ("empty", "again")}
    for name, ratio in ratios.items():
        print(f"{name}: {harness.with_range(ratio)} times as fast as R")
    print(
        "agrees:" if agrees else "DIFFERS:", ", ".join(f"{step} {gap:.0e}" for step, gap in by_step.items())
    )
    result = {"rows": len(pd.read_csv(cars)), "times": times, "ratios": ratios, "gaps": by_step}
    result |= {"agrees": agrees, **harness.setup("R", "glmmTMB")}
    harness.save("first_calls", "seven steps", result, shrink)
    return agrees


def beside_revision(cars: Path, revision: str, turns: int, shrink: int) -> None:
    def timed(source: Path, question: str) -> float:
        with harness.empty_cache(), tempfile.TemporaryDirectory() as folder:
            program = AFTER_ONE_FIT.format(question=question)
            return harness.run_python(source, "-c", program, cars, Path(folder, "report.html"))

    with harness.checked_out(revision) as other:
        for name, question in QUESTIONS.items():
            pairs = [(timed(harness.ROOT, question), timed(other, question)) for _ in range(turns)]
            ours, theirs = map(list, zip(*pairs, strict=True))
            ratio = harness.ratios(theirs, ours)
            print(
                f"{name}: {statistics.median(ours):.2f} s against {statistics.median(theirs):.2f} s, "
                f"{harness.with_range(ratio)} times as fast",
                flush=True,
            )
            result = {"revision": revision, "ours": ours, "theirs": theirs, "ratio": ratio, **harness.setup()}
            harness.save("first_questions", name, result, shrink)


def main() -> None:
    parser = harness.parser_for(__doc__)
    parser.add_argument("revision", nargs="?")
    parser.add_argument("--turns", type=int, default=3)
    arguments = parser.parse_args()
    cars = harness.shared_file("datacar.csv.gz").resolve()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.shrink > 1:
            table = pd.read_csv(cars)[:: arguments.shrink]
            cars = Path(folder, cars.name)
            # A level without claims has no estimate to compare.
            table[table.groupby("veh_body").numclaims.transform("sum") > 0].to_csv(cars, index=False)
        if arguments.revision:
            beside_revision(cars, arguments.revision, arguments.turns, arguments.shrink)
        elif not beside_r(cars, arguments.turns, arguments.shrink):
            raise SystemExit(1)


if __name__ == "__main__":
    main()
