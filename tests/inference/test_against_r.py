import jax.numpy as jnp
import pytest
from pytest import approx

import jaxglm as jg
from tests.shared import bus_companies, portfolio, reference


@pytest.fixture(scope="module")
def car():
    expected = reference("inference")["datacar_poisson"]
    return jg.glm(expected["formula"], portfolio("datacar")), expected


def test_deviance_tables(car):
    fit, expected = car
    first, third = jg.anova(fit, 1), jg.anova(fit)
    assert first.chisq.tolist() == approx([row["Deviance"] for row in expected["type1"]], rel=1e-7)
    assert third.chisq.tolist() == approx([row["LR Chisq"] for row in expected["type3_lr"]], rel=1e-7)
    assert third.pvalue.tolist() == approx([row["Pr(>Chisq)"] for row in expected["type3_lr"]], rel=1e-5)
    assert third.df.to_dict() == {"veh_value": 1, "agecat": 5, "area": 5, "gender": 1}


def test_score_wald_and_delta(car):
    fit, expected = car
    assert jg.score_test(fit, "veh_body").statistic == approx(expected["score_add_veh_body"], rel=1e-6)
    assert jg.wald_test(fit, "area[B] = area[C]").statistic == approx(
        expected["wald_areaB_equals_areaC"], rel=1e-6
    )
    found = jg.delta(fit, lambda b: jnp.exp(b["area[F]"] - b["area[D]"]))
    assert found.iloc[0, :2].tolist() == approx(
        list(expected["delta_exp_areaF_minus_areaD"].values()), rel=1e-6
    )


def test_profile_intervals(car):
    fit, expected = car
    found = fit.confint(method="profile", coefficients=["veh_value", "area[F]"]).to_numpy().ravel()
    assert found == approx(
        [row[end] for row in expected["profile_ci_95"] for end in ("2.5 %", "97.5 %")], rel=1e-3
    )


def test_sandwich_errors():
    expected = reference("inference")["lgpif_poisson"]
    fit = jg.glm(expected["formula"], portfolio("lgpif"))
    for kind in ("HC0", "HC1", "HC3"):
        assert fit.summary(kind).table.se.tolist() == approx(
            list(expected[f"se_{kind.lower()}"].values()), rel=1e-6
        )
    assert fit.summary(cluster="PolicyNum").table.se.tolist() == approx(
        list(expected["se_cluster_PolicyNum"].values()), rel=1e-6
    )


def test_the_lectures_tables():
    fit = jg.glm("ClaimNb ~ factor(zone) + BusAgeClass", bus_companies(), "quasipoisson", exposure="duration")
    assert jg.anova(fit, 1)[["F", "chisq"]].to_numpy().ravel() == approx(
        [6.22, 37.33, 25.30, 101.22], abs=5e-3
    )
    assert jg.anova(fit, 3)[["F", "chisq"]].to_numpy().ravel() == approx(
        [5.66, 33.96, 25.30, 101.22], abs=5e-3
    )
