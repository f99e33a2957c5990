"""One short use of each dependency. CI also runs this on the lowest versions that pyproject.toml allows."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from threadpoolctl import threadpool_info, threadpool_limits

import jaxglm as jg
from jaxglm.data.files.writing import write_workbook
from jaxglm.runtime.blas import serial_blas

# Zone a has 4 claims in 2 years that cost 400, and zone b has 8 in 2 years that cost 1,600.
MEANS = [1, 3, 2, 6]
PREMIUMS = [100, 300, 400, 1200]


@pytest.fixture
def policies():
    return pd.DataFrame(
        {
            "zone": ["a", "a", "b", "b"],
            "t": [0.5, 1.5, 0.5, 1.5],
            "n": [2, 2, 3, 5],
            "cost": [150.0, 250.0, 700.0, 900.0],
        }
    )


def frequency(data, **options):
    return jg.glm("n ~ zone", data, exposure="t", **options)


@pytest.mark.parametrize("solver", ["newton", "lbfgs"])
def test_fit_and_predict(policies, solver):
    fit = frequency(policies, solver=solver)
    assert fit.predict(policies).tolist() == approx(MEANS, rel=1e-5)
    assert "zone[b]" in str(fit.summary())


@pytest.mark.parametrize("dtype", [object, "category", "string", "string[pyarrow]"])
@pytest.mark.parametrize("hold", [lambda frame: frame, dict], ids=["frame", "dict"])
def test_a_fit_keeps_a_snapshot(policies, dtype, hold):
    policies = policies.astype({"zone": dtype})
    fit = frequency(hold(policies))
    policies.loc[:, "t"] = 9.0
    policies.loc[:, "n"] = 0
    policies.loc[0, "zone"] = "b"
    assert fit.predict().tolist() == approx(MEANS)
    assert fit.residuals("response").tolist() == approx([1, -1, 1, -1])


def test_save_and_load(policies, tmp_path):
    frequency(policies).save(tmp_path / "model.json")
    assert jg.load(tmp_path / "model.json").predict(policies).tolist() == approx(MEANS)


def test_glmm():
    panel = pd.DataFrame({"policy": np.repeat(range(6), 2), "n": [0, 0, 1, 0, 2, 3, 9, 7, 0, 1, 5, 8]})
    fit = jg.glmm("n ~ (1 | policy)", panel, mixing="gamma")
    # In a balanced panel, the negative binomial's mean is the sample's.
    assert fit.predict(panel).tolist() == approx([3] * 12, rel=1e-5)


def test_a_tariff_and_its_exports(policies, tmp_path):
    rates = jg.tariff(frequency(policies), jg.glm("cost / n ~ zone", policies, "gamma", weights="n"))
    assert rates.predict(policies).tolist() == approx(PREMIUMS)
    rates.to_csv(tmp_path / "rates.csv")
    rates.to_excel(tmp_path / "rates.xlsx")
    written = pd.read_csv(tmp_path / "rates.csv")
    assert written.relativity[written.level == "b"].tolist() == approx([4])
    sheet = pd.read_excel(tmp_path / "rates.xlsx", "Rates", engine="calamine")
    assert sheet.relativity.tolist() == approx(written.relativity.tolist())


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet"])
def test_files_are_read(policies, tmp_path, ending):
    path = tmp_path / f"policies.{ending}"
    if ending == "csv":
        policies.to_csv(path, index=False, sep=";", decimal=",")
    elif ending == "xlsx":
        policies.to_excel(path, index=False, engine="xlsxwriter")
    else:
        policies.to_parquet(path)
    assert jg.read_table(path).to_dict("list") == policies.to_dict("list")
    assert frequency(path).predict(path).tolist() == approx(MEANS)


def test_a_workbook_holds_seventeen_digits(tmp_path):
    write_workbook(tmp_path / "edge.xlsx", {"Rates": pd.DataFrame({"edge": [0.1 + 0.2]})})
    assert pd.read_excel(tmp_path / "edge.xlsx", engine="calamine").edge.tolist() == [0.30000000000000004]


def test_a_dask_frame(policies):
    from dask import dataframe

    assert frequency(dataframe.from_pandas(policies, 2)).predict(policies).tolist() == approx(MEANS)


def test_an_estimator(policies):
    table = policies[["zone", "t"]]
    assert jg.GLMRegressor(exposure="t").fit(table, policies.n).predict(table).tolist() == approx(MEANS)


def test_a_report(policies, tmp_path):
    jg.report(frequency(policies), tmp_path / "report.html")
    assert "data:image" in (tmp_path / "report.html").read_text("utf-8")
    jg.report(
        frequency(policies), tmp_path / "review.html", policies, current="t", actual="n", cap=(-1, None)
    )
    assert 'alt="Double lift"' in (tmp_path / "review.html").read_text("utf-8")


@pytest.mark.skipif(
    "openblas" not in np.show_config("dicts")["Build Dependencies"]["blas"]["name"],
    reason="only OpenBLAS is sure to take a limit",
)
def test_blas_is_kept_to_one_thread():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        with serial_blas():
            assert threads() == {1}
        assert threads() == {2}
