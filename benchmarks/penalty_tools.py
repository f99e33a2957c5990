"""The cases of penalties.py, and each tool's call. Only `fit` is timed, as in tools.py."""

import importlib
import importlib.util
import json
import multiprocessing.util
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import HERE, ONE_BLAS_THREAD, shared_file
from scipy.special import kl_div
from tools import R

import jaxglm as jg

TITLES = {
    "smooths": "Four smooths and three factors",
    "path": "Lasso path of 100 strengths",
    "folds": "Lasso path with five folds",
}
FOLDS = 5
_BEFORE_QUEUES_CLOSE = 100
BASIS_SIZES = {"DrivAge": 20, "VehAge": 20, "BonusMalus": 20, "LogDensity": 10}
SMOOTH_FACTORS = ["VehBrand", "VehGas", "Region"]
LASSO_FACTORS = ["DrivAge", "VehAge", "VehPower", "VehBrand", "VehGas", "Region", "Area"]


class Answer(NamedTuple):
    """For a lasso, `deviance` and `held_out` are totals for each strength, and `means` are at one."""

    means: np.ndarray
    deviance: np.ndarray
    held_out: np.ndarray | None = None
    edf: float | None = None


class LassoPath(NamedTuple):
    """jaxglm's strengths, which every peer is given, and the place of the one that it chose."""

    strengths: np.ndarray
    place: int


class Tool:
    """Each of the `variants` is tried at the `tolerances`, loosest first, until its answer agrees."""

    cases: tuple[str, ...]
    module: str
    variants: tuple[dict, ...] = ({},)
    fold_variants: tuple[dict, ...] = ({},)
    tolerances: tuple[float | None, ...] = (None,)

    def __init__(self, case: str, shrink: int, path: LassoPath | None = None) -> None:
        self.case = case
        self.path = path
        self.factors = SMOOTH_FACTORS if case == "smooths" else LASSO_FACTORS
        # The file is in order of claims, so its first rows would be no sample.
        frame = pd.read_csv(shared_file("fremtpl2freq.csv.gz"))[::shrink].reset_index(drop=True)
        self.frame = frame.astype(dict.fromkeys(self.factors, "category")).assign(
            LogDensity=np.log(frame.Density), fold=np.random.default_rng(2).permutation(len(frame)) % FOLDS
        )
        self.claims = frame.ClaimNb.to_numpy(float)
        self.offset = np.log(frame.Exposure.to_numpy())
        self.library = self.load()

    @classmethod
    def is_installed(cls) -> bool:
        return importlib.util.find_spec(cls.module) is not None

    def load(self):
        return importlib.import_module(self.module)

    @property
    def formula(self) -> str:
        sizes = BASIS_SIZES if self.case == "smooths" else {}
        smooths = [f"s({name}, k = {k}, bs = 'cr')" for name, k in sizes.items()]
        return f"ClaimNb ~ {' + '.join([*smooths, *self.factors])} + offset(log(Exposure))"

    def deviance(self, means: np.ndarray) -> float:
        return 2 * kl_div(self.claims, means).sum()


class Jaxglm(Tool):
    module = "jaxglm"

    def fit(self) -> Callable[[], tuple[Answer, LassoPath | None]]:
        if self.case == "smooths":
            fit = jg.glm(self.formula, self.frame)
            fit.se  # noqa: B018 (bam's time includes its errors)
            return lambda: (Answer(fit.fitted.to_numpy(), np.array([fit.deviance]), edf=fit.edf), None)
        penalty = jg.lasso(rule="aic") if self.case == "path" else jg.lasso(folds="fold")
        fit = jg.glm(self.formula, self.frame, penalty=penalty)

        def answer() -> tuple[Answer, LassoPath]:
            path = fit.path.reset_index()
            held_out = path.cv_deviance.to_numpy() * self.frame.Exposure.sum()
            strengths = path.strength.to_numpy()
            return (
                Answer(
                    fit.fitted.to_numpy(),
                    path.deviance.to_numpy(),
                    held_out if self.case == "folds" else None,
                ),
                LassoPath(strengths, int(np.abs(strengths - fit.strength).argmin())),
            )

        return answer


class Glum(Tool):
    cases = ("path", "folds")
    module = "glum"
    variants = ({"hessian_approx": 0.0}, {"hessian_approx": 0.1})
    fold_variants = ({"n_jobs": 1}, {"n_jobs": 2})
    tolerances = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)

    def load(self):
        from joblib.externals.loky import get_reusable_executor

        # Or this process would wait minutes for the idle workers of `n_jobs` before it ends.
        multiprocessing.util.Finalize(
            None, lambda: get_reusable_executor(reuse=True).shutdown(), exitpriority=_BEFORE_QUEUES_CLOSE
        )
        return super().load()

    def fit(self, tolerance: float, **variant) -> Callable[[], Answer]:
        x = self.frame[self.factors]
        alphas = self.path.strengths / len(x)  # glum's objective is for each row
        options = {"family": "poisson", "l1_ratio": 1, "gradient_tol": tolerance, **variant}
        fold = self.frame.fold.to_numpy()
        if self.case == "path":
            model = self.library.GeneralizedLinearRegressor(alpha=list(alphas), alpha_search=True, **options)
        else:
            splits = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(FOLDS)]
            model = self.library.GeneralizedLinearRegressorCV(alphas=alphas, cv=splits, **options)
        model.fit(x, self.claims, offset=self.offset)

        def means(place: int) -> np.ndarray:
            return model.predict(x, offset=self.offset, alpha_index=place)

        def answer() -> Answer:
            deviances = np.array([self.deviance(means(place)) for place in range(len(alphas))])
            if self.case == "path":
                return Answer(means(self.path.place), deviances)
            held_out = np.bincount(fold) @ model.deviance_path_.reshape(FOLDS, -1)
            return Answer(means(self.path.place), deviances, held_out)

        return answer


class Superglm(Tool):
    cases = ("smooths",)
    module = "superglm"
    variants = ({"kind": "cr"}, {"kind": "cr_cardinal"})

    def fit(self, kind: str) -> Callable[[], Answer]:
        library = self.library
        features = {
            name: library.Spline(kind=kind, k=k, knot_strategy="quantile") for name, k in BASIS_SIZES.items()
        }
        features |= {name: library.Categorical() for name in self.factors}
        x = self.frame[list(features)]
        model = library.SuperGLM(family="poisson", features=features, discrete=True)
        model.fit_reml(x, self.claims, offset=self.offset)

        def answer() -> Answer:
            means = np.asarray(model.predict(x, offset=self.offset))
            return Answer(means, np.array([self.deviance(means)]), edf=model.result.effective_df)

        return answer


class InR(Tool):
    """An Rscript that has read the table and waits for requests."""

    @classmethod
    def is_installed(cls) -> bool:
        check = ["Rscript", "-e", f"library(jsonlite); library({cls.module})"]
        return bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode

    def load(self) -> subprocess.Popen:
        self.temporary = tempfile.TemporaryDirectory()
        self.folder = Path(self.temporary.name)
        self.frame.to_csv(self.folder / "rows.csv", index=False)
        if self.path is not None:
            np.savetxt(self.folder / "strengths", self.path.strengths)
        process = subprocess.Popen(
            ["Rscript", HERE / "penalty_peer.R", self.folder, self.case, self.formula, *self.factors],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            # bam runs its own threads, which the BLAS's would only get in the way of.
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
            self.ask({"answer": 1 if self.path is None else self.path.place + 1})
            return Answer(**{file.stem: np.fromfile(file) for file in self.folder.glob("*.answer")})

        return answer


class Bam(InR):
    cases = ("smooths",)
    module = "mgcv"
    variants = ({"threads": os.cpu_count()},)


class Glmnet(InR):
    cases = ("path", "folds")
    module = "glmnet"
    tolerances = (1e-7, 1e-9, 1e-11)


PEERS = {"bam": Bam, "superglm": Superglm, "glum": Glum, "glmnet": Glmnet}
