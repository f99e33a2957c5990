"""All six random-effect models on the whole French motor panel. It needs JAXGLM_SHARED.

    python benchmarks/panel.py [--families poisson nb2] [--mixings normal gamma invgauss]

Each is the first fit of a new process with an empty cache.
"""

import itertools
import time

import harness
import pandas as pd
from memory import PeakMemory

import jaxglm as jg

FORMULA = "NbClaim ~ Usage + VehType + VehPower + offset(log(Expo)) + (1 | IDpol)"
FAMILIES = ("poisson", "nb2")
MIXINGS = ("normal", "gamma", "invgauss")


def measure(family: str, mixing: str, shrink: int) -> dict:
    rows = pd.read_csv(harness.shared_file("fremotor_panel.csv.gz"))
    if shrink > 1:
        rows = rows[pd.factorize(rows.IDpol)[0] % shrink == 0]
    with PeakMemory() as memory:
        began = time.perf_counter()
        fit = jg.glmm(FORMULA, rows, family, mixing=mixing)
        seconds = time.perf_counter() - began
    return {
        "family": family,
        "mixing": mixing,
        "rows": len(rows),
        "policies": rows.IDpol.nunique(),
        "seconds": seconds,
        "peak": memory.peak,
        "variance": float(fit.random["variance"]),
        "alpha": float(fit.alpha or 0),
        "loglik": float(fit.loglik),
        "converged": bool(fit.converged),
    }


def main() -> None:
    parser = harness.parser_for(__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--mixings", nargs="+", choices=MIXINGS, default=MIXINGS)
    arguments = parser.parse_args()
    for family, mixing in itertools.product(arguments.families, arguments.mixings):
        result = harness.alone(measure, family, mixing, arguments.shrink)
        print(result, flush=True)
        harness.save("panel", f"{family}/{mixing}", {**result, **harness.setup()}, arguments.shrink)


if __name__ == "__main__":
    main()
