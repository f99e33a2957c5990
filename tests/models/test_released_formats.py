"""Files that a release wrote, with what they gave then. They are never rewritten."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import jaxglm as jg
from jaxglm.actuarial.tariff.saving import TARIFF_VERSION
from jaxglm.models.saving import VERSION
from tests.models.saved.make import FITS, JOINT, PENALISED, TARIFFS, figures, rows, tariff_figures

SAVED = Path(__file__).parent / "saved"


def saved(version, name):
    return jg.load(SAVED / f"version-{version}" / f"{name}.json")


def expected_of(version, name):
    own = SAVED / f"version-{version}" / f"{name}.expected.json"
    return (
        json.loads(own.read_text())
        if own.exists()
        else json.loads(own.with_name("expected.json").read_text())[name]
    )


@pytest.mark.parametrize(
    ("version", "name"),
    [*product(range(1, VERSION + 1), FITS), *product(range(2, VERSION + 1), PENALISED | JOINT)],
)
def test_a_released_file_opens_whole(version, name, tmp_path):
    fit, expected = saved(version, name), expected_of(version, name)
    fit.save(tmp_path / "again", posterior=isinstance(fit, jg.MixedFit))
    for model in (fit, jg.load(tmp_path / "again")):
        for key, found in figures(model).items():
            np.testing.assert_allclose(found, expected[key], rtol=1e-12, err_msg=key)
    assert fit.formula in str(fit.summary())
    if (version, name) != (1, "severity"):  # that one was fitted to other costs
        assert fit.refit(rows()).coef.tolist() == approx(expected["coef"], rel=1e-5)
    assert jg.validate(fit, rows()).levels.actual.notna().all()


@pytest.mark.parametrize(("version", "name"), list(product(range(1, TARIFF_VERSION + 1), TARIFFS)))
def test_a_released_tariff_opens_whole(version, name, tmp_path):
    path = SAVED / f"tariff-version-{version}" / f"{name}.json"
    expected = json.loads(path.with_suffix(".expected.json").read_text())
    jg.load(path).save(tmp_path / "again")
    for prices in (jg.load(path), jg.load(tmp_path / "again")):
        for key, found in tariff_figures(prices).items():
            np.testing.assert_allclose(found, expected[key], rtol=1e-12, err_msg=key)


@pytest.mark.parametrize("severity", ["severity", "indexed-severity", "total-severity"])
@pytest.mark.parametrize("frequency", ["tariff", "rate-with-offset"])
def test_version_1_files_make_a_tariff(frequency, severity):
    counts, amounts, frame = saved(1, frequency), saved(1, severity), rows()
    claims = counts.predict(frame) * (frame.duration if frequency == "rate-with-offset" else 1)
    found = jg.tariff(counts, amounts).predict(frame.drop(columns="claims"))
    assert found.tolist() == approx((claims * amounts.predict(frame.assign(claims=1))).tolist())


def test_version_1_totals_are_not_weighted_twice():
    assert jg.validate(saved(1, "total-severity"), rows()).actual == approx(
        rows().cost[rows().claims > 0].sum()
    )


def test_version_1_lacks_the_range_of_a_curve():
    typed, severity = saved(1, "typed"), saved(1, "severity")
    with pytest.raises(jg.InputError, match="`seats`.*values="):
        jg.tariff(typed, severity).rate_table()
    assert "values=" in repr(jg.tariff(saved(1, "splines"), severity))
    table = jg.tariff(typed, severity, values={"seats": [20, 40]}).rate_table()
    low, high = table.relativity[table.column == "seats"]
    assert high / low == approx(2 ** typed.coef["log(seats)"])
    assert table.loc[table.column == "share", "to"].tolist() == [0.1, 1]
    assert str(table.loc[table.column == "start", "to"].iloc[0].date()) == "2024-06-01"
    assert jg.relativities(typed).relativity["log(seats)", 1] == approx(np.exp(typed.coef["log(seats)"]))


def test_version_1_reads_a_file_by_the_types_that_it_reveals(tmp_path):
    frame = rows().query("code != '02'")
    for subset in (frame[frame.code == "01"], frame[frame.code == "None"]):
        subset.to_csv(tmp_path / "new.csv", index=False)
        fit = saved(1, "indexed-severity")
        assert fit.predict(tmp_path / "new.csv").tolist() == approx(fit.predict(subset).tolist())
