"""`relax` gives the GLM on columns that were merged by hand."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxglm as jg

ZONES = ['say "a"', "b`) + I(x", "back\\slash\n", "O'Hara", "01", "2024-01-01"]


@pytest.fixture(scope="module")
def cells():
    """Two zones and one cell differ, and age has one jump. The rest is noise that a lasso of 150 ignores."""
    frame = pd.MultiIndex.from_product(
        [ZONES, [1, 2, 3], [20, 30, 40.5, 50]], names=["zone", "cover", "age"]
    ).to_frame(index=False)
    generator = np.random.default_rng(5)
    frame["zone"] = pd.Categorical(frame.zone, ZONES)
    frame["noise"] = generator.normal(size=len(frame))
    frame["t"] = generator.uniform(0.9, 1.1, len(frame))
    frame["merged"] = frame.zone.astype(str).where(frame.zone.isin(ZONES[3:5]), "rest")
    frame["cell"] = (frame.zone == ZONES[5]) & (frame.cover == 2)
    risk = 0.7 * (frame.zone == ZONES[3]) - 0.7 * (frame.zone == "01") + 0.5 * (frame.age > 40)
    frame["N"] = generator.poisson(100 * frame.t * np.exp(risk))
    frame["M"] = frame.N * (1 + frame.cell)
    return frame


def lasso(formula, frame, free=(), **options):
    return jg.glm(formula, frame, exposure="t", penalty=jg.lasso(150, free=free), **options)


@pytest.mark.parametrize(
    ("formula", "free", "by_hand"),
    [
        ("N ~ zone + steps(age) + factor(cover) + noise", (), "N ~ merged + I(age > 40)"),
        (
            "N ~ zone + steps(factor(age)) + factor(cover)",
            "cover",
            "N ~ merged + I(age > 40) + factor(cover)",
        ),
        ("M ~ zone + steps(age) + zone:factor(cover)", (), "M ~ merged + I(age > 40) + cell"),
    ],
)
def test_it_is_the_glm_on_merged_columns(cells, tmp_path, formula, free, by_hand):
    fit = lasso(formula, cells, free)
    expected = jg.glm(by_hand, cells, exposure="t")
    fit.save(tmp_path / "lasso")
    loaded = jg.load(tmp_path / "lasso")
    jg.relax(loaded, data=cells).save(tmp_path / "relaxed")
    for relaxed in (jg.relax(fit), jg.load(tmp_path / "relaxed")):
        pd.testing.assert_frame_equal(relaxed.predict(cells, se=True), expected.predict(cells, se=True))
        assert relaxed.edf == len(relaxed.coef) == fit.edf
        assert "ignore that" in " ".join(str(relaxed.summary()).split())
    with pytest.raises(jg.InputError, match="`relax` needs the training rows.*`data`"):
        jg.relax(loaded)


def test_an_interaction_with_a_number_or_with_steps_keeps_its_cells(cells):
    frame = cells.assign(late=cells.cover > 1, odd=cells.zone == "01")
    frame["N"] = np.rint(
        300 * np.exp(0.8 * frame.late * frame.odd + 0.5 * frame.noise * (frame.zone == ZONES[1]))
    )
    fit = jg.glm("N ~ steps(factor(cover)):zone + zone:noise", frame, penalty=jg.lasso(20))
    relaxed = jg.relax(fit)
    assert relaxed.edf == fit.edf < 6
    np.testing.assert_allclose(relaxed.fitted, frame.N, atol=1)


def test_a_dropped_terms_missing_rows_stay_out(cells):
    fit = lasso("N ~ zone + steps(age) + noise", cells.assign(noise=cells.noise.where(cells.index > 2)))
    relaxed = jg.relax(fit)
    assert "noise" not in relaxed.formula
    assert relaxed.deviance == approx(jg.glm("N ~ merged + I(age > 40)", cells[3:], exposure="t").deviance)


def test_bases_and_constraints_carry_over(cells):
    fit = lasso(
        "N ~ zone + steps(age) + noise",
        cells,
        base={"zone": ZONES[2]},
        restrict={"zone": {"O'Hara": (None, 1.9), ZONES[0]: (0.9, 1.1)}, "noise": (0.5, 2)},
        monotone={"steps(age)": "increasing"},
    )
    relaxed = jg.relax(fit)
    held = cells.assign(known=np.log(1.9) * (cells.zone == "O'Hara"))
    expected = jg.glm("N ~ I(zone == '01') + I(age > 40) + offset(known)", held, exposure="t")
    np.testing.assert_allclose(relaxed.fitted, expected.fitted, rtol=1e-7)
    assert relaxed.settings["monotone"] == {"steps(age, breaks = c(40.5))": "increasing"}


def test_a_fit_without_a_lasso_is_refused(cells):
    with pytest.raises(jg.InputError, match="`relax` needs a fit with a lasso"):
        jg.relax(jg.glm("N ~ zone", cells))


def test_a_restricted_level_holds_no_other_to_its_limits():
    rows = {"y": [100, 78, 81, 84], "zone": list("abcd")}
    fit = jg.glm("y ~ zone", rows, restrict={"zone": {"b": 0.9}}, penalty=jg.lasso(30))
    assert fit.fitted[1] == approx(fit.fitted[2])
    np.testing.assert_allclose(jg.relax(fit).fitted, [178 / 1.9, 0.9 * 178 / 1.9, 82.5, 82.5])
