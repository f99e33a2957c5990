"""`jaxglm check-device`: the same fits on one device and on the CPU, compared and timed."""

import os
import platform
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxglm.data.datasets import motor
from jaxglm.engine.matrix.placement import Placement
from jaxglm.errors import FitWarning, InputError
from jaxglm.models.fit import Fit
from jaxglm.models.glm import glm
from jaxglm.models.glmm import glmm
from jaxglm.runtime import kernel_store

DEFAULT_ROWS = 1_000_000
FEWEST_ROWS = 5_000
TOLERANCE = 1e-6
"""Devices add in different orders, and a solver may then stop a step apart."""
_WARM_CALLS = 3
_YEARS = 5
_MOST_POSTCODES = 2_000
_ROWS_PER_POSTCODE = 15
_TARIFF = "years + zone + car_age + premium_class + distance + sex:age"


class Check(NamedTuple):
    title: str
    formula: str
    family: str = "poisson"
    fitter: Callable[..., Fit] = glm


CHECKS = (
    Check("Poisson tariff", f"N ~ {_TARIFF} + offset(log(t))"),
    Check("With a spline", f"N ~ {_TARIFF} + ns(value, 5) + offset(log(t))"),
    Check("Negative binomial", f"N ~ {_TARIFF} + offset(log(t))", "nb2"),
    Check("Gamma", f"amount ~ {_TARIFF}", "gamma"),
    Check("With a wide factor", f"N ~ {_TARIFF} + postcode + offset(log(t))"),
    Check("Random intercept", "N ~ distance + value + offset(log(t)) + (1 | policy)", fitter=glmm),
)


class Timed(NamedTuple):
    """`figures` are the coefficients, their standard errors, other parameters and the log-likelihood."""

    first: float
    warm: float
    figures: np.ndarray
    converged: bool


def portfolio(rows: int) -> pd.DataFrame:
    """Claims are frequent, so that every level has some even in a small table."""
    table = motor(rows, seed=1)
    generator = np.random.default_rng(2)
    policy = np.arange(rows) // _YEARS
    effect = generator.lognormal(0, 0.5, policy[-1] + 1)[policy]
    postcodes = min(_MOST_POSTCODES, rows // _ROWS_PER_POSTCODE)
    return table.assign(
        N=generator.poisson(30 * table.t * table.rate * effect),
        amount=generator.gamma(2, 1e4 * table.rate),
        value=generator.lognormal(0, 0.5, rows),
        postcode=pd.Categorical(generator.permutation(rows) % postcodes),
        policy=policy,
    )


def _timed(check: Check, table: pd.DataFrame, device: str) -> Timed:
    seconds = []
    for _ in range(1 + _WARM_CALLS):
        start = time.perf_counter()
        fit = check.fitter(check.formula, table, check.family, device=device)
        errors = fit.se
        seconds.append(time.perf_counter() - start)
    figures = np.concatenate([fit.coef, errors, fit.params.estimate, [fit.loglik]])
    return Timed(seconds[0], statistics.median(seconds[1:]), figures, fit.converged)


def difference(found: np.ndarray, expected: np.ndarray) -> float:
    """The largest one, relative for figures above 1. It is infinite if only one side has a figure."""
    differs = (found != expected) & ~(np.isnan(found) & np.isnan(expected))
    with np.errstate(invalid="ignore"):
        gaps = np.abs(found[differs] - expected[differs]) / np.maximum(1, np.abs(expected[differs]))
    return float(np.where(np.isnan(gaps), np.inf, gaps).max(initial=0))


def _kinds(device: str) -> str:
    try:
        return ", ".join(found.device_kind for found in Placement.choose(device).devices)
    except InputError:
        if device == "gpu":
            raise InputError(
                f"JAX finds no GPU, only {jax.local_devices()}. An NVIDIA GPU needs its driver and jaxglm's "
                "`cuda` extra. To try the check without one, give `--device cpu`."
            ) from None
        raise


def _heading(device: str, rows: int) -> Iterator[str]:
    kinds = _kinds(device)
    installed = ((package.name, package.version) for package in metadata.distributions())
    versions = {name: version for name, version in installed if name and name.startswith(("jax", "numpy"))}
    yield f"- Device: {device} ({kinds}), beside {os.cpu_count()} CPU cores"
    yield f"- System: {platform.platform()}, Python {platform.python_version()}"
    yield f"- Packages: {', '.join(f'{name} {version}' for name, version in sorted(versions.items()))}"
    yield f"- Rows: {rows:,}"
    yield f"- Cache of compiled code: {'on' if kernel_store.usable_folder() else 'off'}"
    yield ""
    yield (
        "| Model | Device, first, s | CPU, first, s | Device, warm, s | CPU, warm, s "
        "| Times as fast, warm | Difference | Agrees |"
    )
    yield "|---|--:|--:|--:|--:|--:|--:|---|"


def check_device(device: str, rows: int) -> bool:
    """Print a Markdown table, a line as each model is done. True if every model agrees."""
    if rows < FEWEST_ROWS:
        raise InputError(f"--rows must be at least {FEWEST_ROWS:,}, so that every level has claims.")
    print("\n".join(_heading(device, rows)), flush=True)
    table = portfolio(rows)
    verdicts = []
    for check in CHECKS:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            reference = _timed(check, table, "cpu")
            try:
                found = _timed(check, table, device)
            except (jax.errors.JaxRuntimeError, InputError) as error:  # the other models may yet run
                reason = str(error).partition("\n")[0].replace("|", "/")
                print(f"| {check.title} | | | | | | | NO: {reason} |", flush=True)
                verdicts.append(False)
                continue
        gap = difference(found.figures, reference.figures)
        verdicts.append(gap <= TOLERANCE and found.converged and reference.converged)
        print(
            f"| {check.title} | {found.first:.2f} | {reference.first:.2f} | {found.warm:.3f} "
            f"| {reference.warm:.3f} | {reference.warm / found.warm:.1f} | {gap:.0e} "
            f"| {'yes' if verdicts[-1] else 'NO'} |",
            flush=True,
        )
    return all(verdicts)
