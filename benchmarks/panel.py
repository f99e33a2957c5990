"""All six random-effect models on the whole French motor panel. Needs JAXGLM_SHARED.

python benchmarks/panel.py
"""

import os
import time
from pathlib import Path

import pandas as pd
from memory import PeakMemory

import jaxglm as jg

FORMULA = "NbClaim ~ Usage + VehType + VehPower + offset(log(Expo)) + (1 | IDpol)"


def main() -> None:
    rows = pd.read_csv(Path(os.environ["JAXGLM_SHARED"], "data", "fremotor_panel.csv.gz"))
    print(
        "| Family | Mixing | Seconds, with compiling | Peak memory, "
        "MB | Variance | alpha | Log-likelihood | Converged |"
    )
    for family in ("poisson", "nb2"):
        for mixing in ("normal", "gamma", "invgauss"):
            with PeakMemory() as memory:
                start = time.perf_counter()
                fit = jg.glmm(FORMULA, rows, family, mixing=mixing)
                seconds = time.perf_counter() - start
            figures = (
                f"{fit.random['variance']:.4f} | {fit.alpha or 0:.4f} | {fit.loglik:,.1f} | {fit.converged}"
            )
            print(f"| {family} | {mixing} | {seconds:.1f} | {memory.peak:,.0f} | {figures} |", flush=True)
            del fit


if __name__ == "__main__":
    main()
