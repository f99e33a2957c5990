"""A model saved in format 1 keeps what its formula meant then."""

import json

import pytest
from pytest import approx

import jaxglm as jg
from tests.models.saved.make_old_meanings import FOLDER, FORMULAS, rows

EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", FORMULAS)
def test_it_predicts_as_it_did(name, tmp_path):
    assert json.loads((FOLDER / f"{name}.json").read_text())["version"] == 1
    fit = jg.load(FOLDER / f"{name}.json")
    fit.save(tmp_path / "again")
    again = jg.load(tmp_path / "again")
    for model in (fit, again):
        assert model.predict(rows()).tolist() == approx(EXPECTED[name], rel=1e-12)
    assert again.refit(rows()).predict(rows()).tolist() == approx(EXPECTED[name], rel=1e-6)


@pytest.mark.filterwarnings("ignore:.*R takes level number")
@pytest.mark.parametrize("name", ["empty-band", "numbered-text", "nesting", "round"])
def test_a_new_fit_has_the_new_meaning(name):
    assert jg.glm(FORMULAS[name], rows()).predict(rows()).tolist() != approx(EXPECTED[name], rel=1e-4)
