"""Each tool, from a data frame to coefficients and standard errors.

Only `fit` is timed. It gives a function that makes the `Answer`, by which the tools are compared.
"""

import copy
import importlib
import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from cases import Case
from harness import HERE, ONE_BLAS_THREAD

import jaxglm as jg


class Answer(NamedTuple):
    """A GLM has every row's mean, and the standard errors of its first factor's first three coefficients."""

    means: np.ndarray | None = None
    errors: np.ndarray | None = None
    slopes: np.ndarray | None = None
    variance: float | None = None


def uses_cell_totals(work: Callable[[], object]) -> bool:
    """Does jaxglm sum the rows by tariff cell during `work`?"""
    modules = [module for name, module in sys.modules.items() if name.startswith("jaxglm.")]
    callers = [module for module in modules if "summed_by_cell" in vars(module)]
    original = callers[0].summed_by_cell
    seen = []

    def watched(*arguments, **options):
        cells = original(*arguments, **options)
        seen.append(cells is not None)
        return cells

    for module in callers:
        module.summed_by_cell = watched
    try:
        work()
    finally:
        for module in callers:
            module.summed_by_cell = original
    return any(seen)


class Jaxglm:
    def __init__(self, case: Case, frame: pd.DataFrame) -> None:
        self.case = case
        self.frame = frame
        self.earlier = None

    def fit(self, device: str | None = None) -> Callable[[], Answer]:
        case = self.case
        if case.earlier is None:
            fit = (jg.glmm if case.group else jg.glm)(case.formula, self.frame, device=device, **case.options)
        else:
            fit = self.earlier.refit(self.frame)
        coef = fit.coef
        se = fit.se
        if case.group:
            return lambda: Answer(slopes=coef.to_numpy()[1:], variance=fit.random["variance"])
        first = se.index.str.startswith(f"{case.factors[0]}[")
        return lambda: Answer(fit.fitted.to_numpy(), se[first].to_numpy()[:3])

    def start_from(self, frame: pd.DataFrame, device: str | None = None) -> None:
        self.earlier = jg.glm(self.case.formula, frame, device=device, **self.case.options)


class Peer:
    """Each of the `variants` is tried at the `tolerances`, loosest first, until its answer agrees.

    If the variants `share_a_solver`, a tolerance that failed for one is not tried for the next.
    """

    module: str
    variants: tuple[dict, ...] = ({},)
    tolerances: tuple[float | None, ...] = (None,)
    share_a_solver = False

    def __init__(self, case: Case, frame: pd.DataFrame) -> None:
        self.case = case
        self.factors = [name.replace(":", "_") for name in case.factors]
        ready = {}
        for term in case.bases:
            basis = jg.model_matrix(f"{case.response} ~ {term}", frame).to_numpy()[:, 1:]
            ready |= {f"basis{len(ready) + i}": column for i, column in enumerate(basis.T)}
        self.frame = frame.assign(**ready)
        self.numbers = [*case.numbers, *ready]
        self.library = self.load()

    @classmethod
    def is_installed(cls) -> bool:
        return importlib.util.find_spec(cls.module.partition(".")[0]) is not None

    def load(self):
        return importlib.import_module(self.module)

    def response(self, frame: pd.DataFrame) -> np.ndarray:
        return frame[self.case.response].to_numpy(float)

    def offset(self, frame: pd.DataFrame) -> np.ndarray | None:
        return np.log(frame[self.case.exposure].to_numpy()) if self.case.exposure else None

    def dense(self) -> np.ndarray:
        dummies = pd.get_dummies(self.frame[self.factors], drop_first=True).to_numpy()
        return np.column_stack([np.ones(len(dummies)), dummies, self.frame[self.numbers].to_numpy()])


class Glum(Peer):
    module = "glum"
    variants = ({"errors": "store_covariance_matrix"}, {"errors": "std_errors"})
    tolerances = (1e-4, 1e-5, 1e-6, 1e-8)
    share_a_solver = True
    earlier = None

    def model(self):
        options = self.case.options
        names = {
            "tweedie": f"tweedie ({options.get('power')})",
            "nb2": f"negative.binomial ({options.get('alpha')})",
        }
        return self.library.GeneralizedLinearRegressor(
            family=names.get(self.case.family, self.case.family),
            link="log",
            alpha=0,
            drop_first=True,
            solver="irls-ls",
            robust=False,
            expected_information=True,
        )

    def predictors(self, frame: pd.DataFrame) -> pd.DataFrame:
        x = frame[self.factors + self.numbers]
        return x.astype(dict.fromkeys(x.select_dtypes("str").columns, "category"))

    def start_from(self, frame: pd.DataFrame) -> None:
        self.earlier = self.model().set_params(warm_start=True, gradient_tol=self.tolerances[-1])
        self.earlier.fit(self.predictors(frame), self.response(frame), offset=self.offset(frame))

    def fit(self, errors: str, tolerance: float) -> Callable[[], Answer]:
        x = self.predictors(self.frame)
        y = self.response(self.frame)
        shift = self.offset(self.frame)
        # A copy, or each call would start from the last one's answer.
        model = self.model() if self.case.earlier is None else copy.deepcopy(self.earlier)
        is_stored = errors == "store_covariance_matrix"
        has_dispersion = self.case.family in ("gamma", "tweedie")
        model.set_params(gradient_tol=tolerance).fit(x, y, offset=shift, store_covariance_matrix=is_stored)
        if is_stored:
            se = model.std_errors()
        else:
            se = model.std_errors(x, y, offset=shift, dispersion=None if has_dispersion else 1)

        def answer() -> Answer:
            means = model.predict(x, offset=shift)
            if has_dispersion or not is_stored:
                return Answer(means, se[1:4])
            # The stored matrix is always scaled by Pearson's dispersion.
            return Answer(means, se[1:4] / model.family_instance.dispersion(y, means, ddof=len(se)) ** 0.5)

        return answer


class Statsmodels(Peer):
    module = "statsmodels.api"
    variants = ({"solver": "newton"}, {"solver": "lbfgs"}, {"solver": "bfgs"})
    tolerances = (1e-5, 1e-8)

    def fit(self, solver: str, tolerance: float) -> Callable[[], Answer]:
        x = self.dense()
        shift = self.offset(self.frame)
        kind = self.library.NegativeBinomialP if self.case.family == "nb2" else self.library.Poisson
        stopping = {
            "newton": {"tol": tolerance},
            "lbfgs": {"pgtol": tolerance, "factr": 10, "maxiter": 500},
            "bfgs": {"gtol": tolerance, "maxiter": 500},
        }
        model = kind(self.response(self.frame), x, offset=shift, check_rank=False)
        fit = model.fit(method=solver, disp=False, **stopping[solver])
        se = fit.bse
        return lambda: Answer(np.exp(x @ fit.params[: x.shape[1]] + shift), se[1:4])


class Pyfixest(Peer):
    """Absorbed factors get no coefficients or errors, so this does less than the others."""

    module = "pyfixest"
    variants = ({"demeaner": "MapDemeaner"}, {"demeaner": "LsmrDemeaner"})

    def fit(self, demeaner: str) -> Callable[[], Answer]:
        first, *absorbed = self.factors
        formula = f"{self.case.response} ~ {' + '.join([first, *self.numbers])} | {' + '.join(absorbed)}"
        frame = self.frame.assign(shift=self.offset(self.frame))
        lean = {"copy_data": False, "store_data": False, "demeaner": getattr(self.library, demeaner)()}
        fit = self.library.fepois(formula, frame, offset="shift", vcov="iid", **lean)
        se = fit.se().to_numpy()
        return lambda: Answer(np.asarray(fit.predict(type="response")), se[:3])


class Gpboost(Peer):
    """It is not asked for standard errors, so this does less than jaxglm."""

    module = "gpboost"
    variants = ({"delta_rel_conv": 1e-6}, {"delta_rel_conv": 1e-4})

    def fit(self, delta_rel_conv: float) -> Callable[[], Answer]:
        likelihood = "negative_binomial" if self.case.family == "nb2" else "poisson"
        model = self.library.GPModel(group_data=self.frame[self.case.group].to_numpy(), likelihood=likelihood)
        model.fit(
            y=self.response(self.frame),
            X=self.dense(),
            offset=self.offset(self.frame),
            params={"delta_rel_conv": delta_rel_conv},
        )
        coef = np.ravel(model.get_coef(std_err=False))
        return lambda: Answer(slopes=coef[1:], variance=float(np.ravel(model.get_cov_pars())[0]))


class R(Peer):
    """R's `glm` for a Poisson tariff, in an Rscript that has read the table and waits for requests."""

    tolerances = (1e-6, 1e-8)

    @classmethod
    def is_installed(cls) -> bool:
        return shutil.which("Rscript") is not None

    def load(self) -> subprocess.Popen:
        case = self.case
        self.folder = tempfile.TemporaryDirectory()
        table = self.frame[[case.response, case.exposure, *self.numbers]]
        table = table.assign(**{name: self.frame[name].cat.codes for name in self.factors})
        table.to_csv(Path(self.folder.name, "rows.csv"), index=False)
        terms = " + ".join([*self.factors, *self.numbers, f"offset(log({case.exposure}))"])
        process = subprocess.Popen(
            ["Rscript", HERE / "glm_peer.R", self.folder.name, f"{case.response} ~ {terms}", *self.factors],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env={**os.environ, **ONE_BLAS_THREAD},
        )
        self.wait(process)
        return process

    @staticmethod
    def wait(process: subprocess.Popen) -> None:
        if not process.stdout.readline():
            raise RuntimeError("Rscript has stopped.")

    def ask(self, request: object) -> None:
        print(request, file=self.library.stdin, flush=True)
        self.wait(self.library)

    def fit(self, tolerance: float) -> Callable[[], Answer]:
        self.ask(tolerance)

        def answer() -> Answer:
            self.ask("answer")
            numbers = np.fromfile(Path(self.folder.name, "answer"))
            return Answer(numbers[3:], numbers[:3])

        return answer


PEERS = {"glum": Glum, "R": R, "statsmodels": Statsmodels, "pyfixest": Pyfixest, "gpboost": Gpboost}
