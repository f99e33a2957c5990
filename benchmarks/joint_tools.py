"""The cases of joint.py, and each tool's call. Only `fit` is timed, as in tools.py."""

import importlib
import importlib.util
import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from harness import HERE, ONE_BLAS_THREAD, shared_file
from tools import R

import jaxglm as jg

TITLES = {"crossed": "Poisson with two crossed effects", "zeros": "Zero-inflated Poisson"}
CROSSED_ROWS = 300_000
SLOPES = {"x1": 0.3, "x2": -0.2, "x3": 0.1, "x4": -0.1, "x5": 0.2}
EFFECTS = {"postcode": (2_000, 0.2), "broker": (500, 0.1)}
"""Each factor's levels, and the variance of its effect."""
CROSSED_FORMULA = f"y ~ {' + '.join([*SLOPES, *(f'(1 | {name})' for name in EFFECTS)])}"
RATE = 0.2
COUNT_FORMULA = "nclaims ~ coverage + fuel + sex + use + ageph + bm + power + agec + offset(log(expo))"
ZERO_FORMULA = "~ ageph + bm + fuel"
BELGIAN_FACTORS = ["coverage", "fuel", "sex", "use"]

Answer = dict[str, np.ndarray]


def crossed_table(shrink: int, times: int) -> pd.DataFrame:
    """More rows fall on the same levels. A trial has fewer levels too."""
    generator = np.random.default_rng(0)
    rows = times * CROSSED_ROWS // shrink
    frame = pd.DataFrame({name: generator.normal(size=rows) for name in SLOPES})
    predictor = np.log(RATE) + frame.to_numpy() @ list(SLOPES.values())
    for name, (all_levels, variance) in EFFECTS.items():
        levels = max(all_levels // shrink, 10)
        frame[name] = generator.integers(0, levels, rows)
        predictor += generator.normal(0, np.sqrt(variance), levels)[frame[name]]
    return frame.assign(y=generator.poisson(np.exp(predictor)))


def belgian_table(shrink: int, times: int) -> pd.DataFrame:
    """Each copy's exposures are a little shorter, so that no row repeats another."""
    frame = pd.read_csv(shared_file("bemtpl97.csv.gz"))[::shrink]
    frame = frame[["nclaims", "expo", "ageph", "bm", "power", "agec", *BELGIAN_FACTORS]]
    copies = [frame.assign(expo=frame.expo * (1 - copy / 1_000)) for copy in range(times)]
    return pd.concat(copies, ignore_index=True).astype(dict.fromkeys(BELGIAN_FACTORS, "category"))


class Tool:
    """Each of the `variants` is tried at the `tolerances`, loosest first, until its answer agrees."""

    cases: tuple[str, ...]
    module: str
    variants: tuple[dict, ...] = ({},)
    tolerances: tuple[float, ...]

    def __init__(self, case: str, shrink: int, times: int = 1) -> None:
        self.case = case
        self.frame = (crossed_table if case == "crossed" else belgian_table)(shrink, times)
        self.library = self.load()

    @classmethod
    def is_installed(cls) -> bool:
        return importlib.util.find_spec(cls.module) is not None

    def load(self):
        return importlib.import_module(self.module)


class Jaxglm(Tool):
    module = "jaxglm"

    def fit(self) -> Callable[[], Answer]:
        if self.case == "crossed":
            fit = jg.glmm(CROSSED_FORMULA, self.frame)
        else:
            fit = jg.glm(COUNT_FORMULA, self.frame, zero=ZERO_FORMULA)
        errors = np.sort(fit.se)
        if not fit.converged:
            raise RuntimeError(f"jaxglm did not converge on {self.case}, so its time would mean nothing.")

        def answer() -> Answer:
            loglik = np.array([fit.loglik])
            if self.case == "zeros":
                return {"loglik": loglik, "means": fit.fitted.to_numpy(), "errors": errors}
            variances = jg.variance_components(fit).estimate.droplevel("term")[list(EFFECTS)]
            return {"loglik": loglik, "coefficients": fit.coef.to_numpy(), "variances": variances.to_numpy()}

        return answer


class Gpboost(Tool):
    """It is not asked for standard errors, so this does less than jaxglm."""

    cases = ("crossed",)
    module = "gpboost"
    variants = ({"method": "iterative"}, {"method": "cholesky"})
    tolerances = (1e-5, 1e-6, 1e-7, 1e-8)

    def fit(self, method: str, tolerance: float) -> Callable[[], Answer]:
        frame = self.frame
        model = self.library.GPModel(
            group_data=frame[list(EFFECTS)].to_numpy(), likelihood="poisson", matrix_inversion_method=method
        )
        x = np.column_stack([np.ones(len(frame)), frame[list(SLOPES)]])
        model.fit(y=frame.y.to_numpy(float), X=x, params={"delta_rel_conv": tolerance})
        # The iterative method's likelihood is a random estimate, so it is not compared.
        return lambda: {
            "coefficients": np.ravel(model.get_coef(std_err=False)),
            "variances": np.ravel(model.get_cov_pars()),
        }


class InR(Tool):
    """An Rscript that has read the table and waits for requests."""

    cases = ("zeros",)
    tolerances = (1e-6, 1e-8, 1e-10)

    @classmethod
    def is_installed(cls) -> bool:
        check = ["Rscript", "-e", f"find.package(c('jsonlite', '{cls.module}'))"]
        return bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode

    def load(self) -> subprocess.Popen:
        self.temporary = tempfile.TemporaryDirectory()
        self.folder = Path(self.temporary.name)
        self.frame.to_csv(self.folder / "rows.csv", index=False)
        process = subprocess.Popen(
            ["Rscript", HERE / "joint_peer.R", self.folder, self.module, COUNT_FORMULA, ZERO_FORMULA],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            # glmmTMB runs its own threads, which the BLAS's would only get in the way of.
            env={**os.environ, **ONE_BLAS_THREAD, "OMP_NUM_THREADS": str(os.cpu_count())},
        )
        R.wait(process)
        return process

    def ask(self, request: dict) -> None:
        print(json.dumps(request), file=self.library.stdin, flush=True)
        R.wait(self.library)

    def fit(self, **setting) -> Callable[[], Answer]:
        self.ask(setting)

        def answer() -> Answer:
            self.ask({"answer": True})
            return {file.stem: np.fromfile(file) for file in sorted(self.folder.glob("*.answer"))}

        return answer


class Pscl(InR):
    module = "pscl"


class Glmmtmb(InR):
    module = "glmmTMB"
    variants = ({"threads": os.cpu_count()},)


PEERS = {"gpboost": Gpboost, "pscl": Pscl, "glmmTMB": Glmmtmb}
