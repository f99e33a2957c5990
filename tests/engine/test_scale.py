"""Refits, wide models, files in batches and devices all give the plain fit."""

import importlib
import os
import pkgutil
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxglm as jg
from jaxglm.engine.solvers import lbfgs
from jaxglm.families import tweedie
from jaxglm.runtime.kernels import Kernel

TERMS = "a * b + ns(x, 3) + a:age + factor(policy %% 290)"
RESPONSES = {
    **dict.fromkeys(["poisson", "quasipoisson", "nb2", "nb1"], "n"),
    **dict.fromkeys(["gamma", "invgauss", "gaussian"], "amount"),
    "tweedie": "cost",
    "binomial": "any",
}


def assert_same(first, second, tolerance=1e-8):
    np.testing.assert_allclose(first.coef, second.coef, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(first.se, second.se, rtol=tolerance)
    assert [first.deviance, *first.params.estimate] == approx(
        [second.deviance, *second.params.estimate], rel=tolerance
    )


def test_refit_keeps_the_coding_starts_warm_and_compiles_nothing(motor, compiles):
    fit = jg.glm("N ~ zone + ns(rate, 2)", motor[:100_000]).update(". ~ . + sex + years")
    compiles.clear()
    again = fit.refit(motor[50_000:])
    assert not compiles
    assert again.coef.index.equals(fit.coef.index)
    assert fit.refit(motor[:100_000]).iterations == 1
    with pytest.raises(jg.InputError, match=r"'X'.*update\(data="):
        fit.refit(motor.assign(sex="X"))


def test_update_shares_the_columns_on_the_device(book, monkeypatch):
    fit, sent, device_put = jg.glm("n ~ a + x", book, exposure="t", device="cpu:0"), [], jax.device_put
    monkeypatch.setattr(
        jax, "device_put", lambda array, device: sent.append(array) or device_put(array, device)
    )
    jg.anova(fit)
    assert not sent
    fit.update(". ~ . + b")
    assert [array.dtype for array in sent] == [np.uint8]


@pytest.mark.parametrize("group", [None, "policy"])
def test_a_resample_is_a_fit_on_repeated_rows(panel, group):
    fit = jg.glm("n ~ a + x", panel, "nb2", exposure="t")
    units = pd.factorize(panel[group] if group else panel.index, sort=True)[0]
    counts = np.bincount(
        np.random.default_rng(5).integers(units.max() + 1, size=units.max() + 1), minlength=units.max() + 1
    )
    expected, result = (
        fit.refit(panel.loc[panel.index.repeat(counts[units])]),
        jg.bootstrap(fit, 100, seed=5, group=group),
    )
    assert result.draws.iloc[0].tolist() == approx([*expected.coef, expected.alpha], rel=1e-6)
    assert result.table.se[:4].tolist() == approx(fit.summary("HC0", group).table.se.tolist(), rel=0.25)


def test_a_resample_without_the_base_level(book):
    frame = book[:200].assign(a=["first", *book.a[1:200]], n=book.n + 1)
    with pytest.warns(jg.FitWarning, match="no finite estimate"):
        draws = jg.bootstrap(jg.glm("n ~ a + x", frame), 20).draws
    assert draws.x.notna().all()
    assert set(draws.isna().sum(axis=1)) == {0, 4}


def test_cross_validation_is_validation_on_each_fold(book):
    fit, folds = jg.glm("n ~ a + x", book, exposure="t"), np.random.default_rng(2).permutation(len(book)) % 3
    held_out = [jg.validate(fit.refit(book[folds != fold]), book[folds == fold]) for fold in range(3)]
    assert jg.cross_validate(fit, 3, seed=2).deviance.tolist() == approx(
        [result.deviance for result in held_out]
    )
    assert jg.cross_validate(fit, group="policy").rows.sum() == len(book)


@pytest.mark.filterwarnings("ignore:There are no claims")
def test_a_wide_factor_against_dense_algebra(book):
    fit = jg.glm("n ~ a + factor(policy) + x + I(policy %% 2)", book)
    known = np.isfinite(fit.coef)
    x = jg.model_matrix(fit.formula, book).loc[:, known].to_numpy()
    assert np.isnan(fit.coef.iloc[-1])
    np.testing.assert_allclose(x.T @ (book.n - fit.fitted), 0, atol=1e-8)
    np.testing.assert_allclose(
        fit.se[known] ** 2, np.linalg.inv(x.T * fit.fitted.to_numpy() @ x).diagonal(), rtol=1e-6
    )


@pytest.mark.parametrize("family", ["poisson", "nb2", "gamma"])
def test_lbfgs_alone_finds_newtons_fit(book, family, monkeypatch):
    """Where the matrix fits, Newton's method ends the search, and would hide a fault of L-BFGS."""
    formula = f"{RESPONSES[family]} ~ a * b + x + age"
    newton = jg.glm(formula, book, family)
    assert "L-BFGS and then Newton" in jg.glm(formula, book, family, solver="lbfgs").summary()
    monkeypatch.setattr("jaxglm.engine.matrix.cost.FACTORED_COLUMNS", 5)
    with pytest.warns(jg.FitWarning, match="no standard errors"):
        alone = jg.glm(formula, book, family)
    np.testing.assert_allclose(alone.fitted, newton.fitted, rtol=1e-5)
    np.testing.assert_allclose(alone.params.estimate, newton.params.estimate, rtol=1e-5)


def test_auto_picks_lbfgs_when_the_matrix_is_too_large(book, monkeypatch):
    formula = f"I(n + 1) ~ {TERMS}"
    newton = jg.glm(formula, book)
    monkeypatch.setattr("jaxglm.engine.matrix.cost.FACTORED_COLUMNS", 5)
    with pytest.warns(jg.FitWarning, match="no standard errors"):
        fit = jg.glm(formula, book)
    assert "L-BFGS, converged" in fit.summary()
    np.testing.assert_allclose(fit.fitted, newton.fitted, rtol=1e-6)


@pytest.fixture(scope="module")
def exported():
    """The kernels that have been exported for CUDA, each with its static arguments and the others' form."""
    return set()


@pytest.fixture
def as_accelerator(monkeypatch, exported):
    """From its call on, fits take the matrix-product path, and every kernel must export for CUDA.

    It gives a set that fills with the names of the kernels that run.
    """
    names = set()
    call = Kernel.__call__

    def export_and_call(kernel, *arguments):
        names.add(kernel.name)
        form = (kernel.name, arguments[: kernel.static], jax.tree.structure(arguments[kernel.static :]))
        if form not in exported:
            assert jax.export.export(kernel.jitted(), platforms=["cuda"])(*arguments).platforms == ("cuda",)
            exported.add(form)
        return call(kernel, *arguments)

    def switch():
        monkeypatch.setattr("jaxglm.engine.matrix.placement.prefers_products", lambda device: True)
        monkeypatch.setattr(Kernel, "__call__", export_and_call)
        return names

    return switch


@pytest.mark.parametrize("family", RESPONSES)
def test_the_product_kernel_gives_the_cpu_kernels_fit(book, family, as_accelerator):
    formula = f"{RESPONSES[family]} ~ {TERMS if family == 'gamma' else 'a + x'}"
    by_scatter = jg.glm(formula, book, family)
    as_accelerator()
    by_product = jg.glm(formula, book, family)
    assert by_product._state.solution.design.placement.uses_products
    assert_same(by_product, by_scatter)


@pytest.mark.parametrize("family", ["poisson", "nb2"])
def test_glmm_streaming_through_a_small_accelerator(panel, family, as_accelerator, monkeypatch):
    plain = jg.glmm("n ~ a + x + (1 | policy)", panel, family)
    as_accelerator()
    monkeypatch.setattr("jaxglm.engine.matrix.placement.free_bytes", lambda device: 1000)
    streamed = jg.glmm(plain.formula, panel, family)
    assert not any(streamed._state.solution.design.parts.gather(lambda chunks: chunks[0].placed))
    assert_same(streamed, plain)


PENALISED = {
    'n ~ a + s(x, bs = "cr", k = 5) + s(b, bs = "re")': {"monotone": {"x": "increasing"}},
    "n ~ a + b + steps(age, breaks = c(30, 50))": {
        "penalty": jg.lasso([20, 5, 1e-3], folds=2, group="policy")
    },
}


def assert_same_penalised(first, second):
    assert_same(first, second, 1e-6)
    assert first.edf == approx(second.edf)
    if first.path is not None:
        pd.testing.assert_frame_equal(first.path, second.path, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*weakest")
@pytest.mark.parametrize("formula", PENALISED)
def test_penalised_fits_on_the_product_path_and_from_a_file_in_batches(
    book, formula, tmp_path, as_accelerator, monkeypatch
):
    plain = jg.glm(formula, book, **PENALISED[formula])
    book.sort_values("a").to_parquet(tmp_path / "rows.parquet")
    monkeypatch.setattr("jaxglm.data.files.sources.LARGE_PARQUET_CELLS", 0)
    monkeypatch.setattr("jaxglm.data.files.tables.CAPACITY", 700)
    streamed = jg.glm(formula, tmp_path / "rows.parquet", **PENALISED[formula])
    assert not streamed._state.solution.design.parts.in_memory
    assert_same_penalised(streamed, plain)
    as_accelerator()
    by_product = jg.glm(formula, book, **PENALISED[formula])
    assert by_product._state.solution.design.placement.uses_products
    assert_same_penalised(by_product, plain)


def defined_in_the_package(kind):
    names = [module.name for module in pkgutil.walk_packages(jg.__path__, "jaxglm.")]
    modules = [importlib.import_module(name) for name in names if name != "jaxglm.__main__"]
    return {item for module in modules for item in vars(module).values() if isinstance(item, kind)}


def test_every_kernel_runs_on_the_product_path_and_exports_for_cuda(panel, as_accelerator, monkeypatch):
    """Each family's own kernels are exported by the two tests above."""
    formula = "I(n + 1) ~ ns(age, 3) + factor(policy %% 290) + a:x"
    by_scatter = jg.glm(formula, panel)
    ran = as_accelerator()
    by_product = jg.glm(formula, panel)
    assert_same(by_product, by_scatter)
    layout = by_product._state.solution.design.layout
    assert layout.wide_group is not None
    # The spline is held as a code, so the only numbers are those of `a:x`.
    assert [(block.size, block.width) for block in layout.groups if block.values is not None] == [(3, 1)]

    fit = jg.glm("n ~ a + x", panel)
    jg.decompose(fit, adjust_df=True)
    fit.residuals()
    fit.vcov("HC0")
    for mixing in ("normal", "gamma", "invgauss"):
        jg.bonus_malus(jg.glmm("n ~ a + x + (1 | policy)", panel, mixing=mixing))
    kernels = {kernel.name for kernel in defined_in_the_package(Kernel)}
    assert kernels - ran == {
        "jaxglm.engine.matrix.cell_totals.add_to_cells",
        "jaxglm.engine.matrix.sweep.add_dense_products",
    }

    # Those two are shortcuts that only a CPU takes. They must export all the same.
    monkeypatch.setattr("jaxglm.engine.matrix.placement.prefers_products", lambda device: False)
    monkeypatch.setattr("jaxglm.engine.matrix.cell_totals._FEWEST_ROWS", 0)
    jg.glm("n ~ a", panel)
    jg.glm("n ~ a + ns(x, 8)", panel)
    assert ran == kernels


def test_the_one_jitted_function_that_is_no_kernel_exports_for_cuda():
    inside_kernels = {tweedie._sum_series, tweedie._series_slopes, tweedie._half_deviance_slopes}
    assert defined_in_the_package(jax.stages.Wrapped) - inside_kernels == {lbfgs._direction}
    with lbfgs._for_optax(None):
        x = np.ones(4)
        found = jax.export.export(lbfgs._direction, platforms=["cuda"])(x, lbfgs._transform().init(x), x)
    assert found.platforms == ("cuda",)


def test_four_devices_give_the_fit_on_one():
    program = """
import jax, numpy as np, jaxglm as jg
rows = jg.datasets.motor(600_000, 1)
formula = "N ~ zone + sex:age + log(t)"
one, four = (jg.glm(formula, rows, device=device) for device in ("cpu:0", jax.devices()))
used = four._state.solution.design.parts.gather(lambda chunks: {device for _, device in chunks[0].placed})
print(len(set().union(*used)), max(np.abs(four.coef - one.coef).max(), np.abs(four.se - one.se).max()))
"""
    environment = {
        **os.environ,
        "XLA_FLAGS": "--xla_force_host_platform_device_count=4",
        "JAX_PLATFORMS": "cpu",
    }
    devices, gap = subprocess.check_output(
        [sys.executable, "-c", program], text=True, env=environment
    ).split()
    assert (int(devices), float(gap)) == approx((4, 0), abs=1e-10)


def test_a_device_that_is_not_there(tiny):
    with pytest.raises(jg.InputError, match="not available"):
        jg.glm("y ~ g", tiny, device="cpu:99")


@pytest.mark.parametrize("kind", ["csv", "parquet", "folder"])
def test_a_file_in_batches(panel, tmp_path, monkeypatch, kind):
    frame, path = panel.sort_values(["a", "x"], ignore_index=True), tmp_path / "rows"
    frame.loc[2900, "age"] = np.nan
    if kind == "csv":
        frame.to_csv(path, index=False)
    else:
        frame.to_parquet(path, partition_cols=["a"] if kind == "folder" else None)
    for name, value in {
        "sources.LARGE_TEXT_BYTES": 0,
        "sources.LARGE_PARQUET_CELLS": 0,
        "tables.CAPACITY": 700,
        "delimited._PIECE": 9000,
    }.items():
        monkeypatch.setattr(f"jaxglm.data.files.{name}", value)
    formula = "n ~ a + ns(x, 3) + poly(age, 2) + offset(log(t))"
    streamed, plain = jg.glm(formula, path, base="largest"), jg.glm(formula, frame, base="largest")
    assert not streamed._state.solution.design.parts.in_memory
    assert_same(streamed, plain)
    assert_same(streamed.update(". ~ . + b"), plain.update(". ~ . + b"))
    assert_same(*(jg.glmm("n ~ a + (1 | policy)", data) for data in (path, frame)))
    hurdles = [jg.glm("n ~ x", data, hurdle="~ a + age") for data in (path, frame)]
    np.testing.assert_allclose(*([*fit.coef, *fit.se, fit.loglik] for fit in hurdles), rtol=1e-7)
    pd.testing.assert_series_equal(plain.predict(path), plain.predict(frame))
    np.testing.assert_allclose(jg.decompose(streamed).table, jg.decompose(plain).table, rtol=1e-7)
    os.utime(next(path.rglob("*.parquet")) if kind == "folder" else path, (0, 0))
    with pytest.raises(jg.InputError, match="has changed"):
        streamed.update(". ~ . + b")
