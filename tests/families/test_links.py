"""Power links, the Cauchy link, the quasi-binomial and R's names. The figures are those of R's `glm`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxglm as jg
from jaxglm.cli import main
from jaxglm.families.base import Edge
from jaxglm.families.catalogue import choose_family
from jaxglm.families.links import LINKS, link_named

ROWS = pd.DataFrame(
    {
        "x": range(1, 13),
        "k": [1, 0, 3, 2, 6, 3, 4, 8, 5, 9, 7, 10],
        "cost": [2.1, 1.4, 3.3, 2.2, 5.9, 3.1, 4.4, 8.2, 5, 9.7, 7.5, 14],
    }
)
SHARE = "cbind(k, 10 - k)"


@pytest.mark.parametrize(
    ("response", "family", "link", "slope", "se", "deviance"),
    [
        (SHARE, "quasibinomial", None, 0.39609642825, 0.088460082962, 16.045497513),
        (SHARE, "binomial", "cauchit", 0.38157736365, 0.10696568824, 17.592020458),
        ("k", "poisson", "power(1/3)", 0.10121609461, 0.022438971501, 8.068556441),
        ("cost", "Gamma", "power(0.333)", 0.092704672512, 0.015300555113, 1.1137085686),
        ("cost", "inverse.gaussian", "1/mu^2", -0.010835959443, 0.0031336457602, 0.48163498238),
    ],
)
def test_against_r(response, family, link, slope, se, deviance, tmp_path):
    fit = jg.glm(f"{response} ~ x", ROWS, family, link=link)
    assert [fit.coef["x"], fit.se["x"], fit.deviance] == approx([slope, se, deviance], rel=1e-6)
    fit.save(tmp_path / "model.json")
    assert jg.load(tmp_path / "model.json").predict(ROWS, se=True).equals(fit.predict(ROWS, se=True))


def test_quasibinomial_takes_any_share_and_has_no_likelihood():
    fit = jg.glm("k / 10.5 ~ x", ROWS, "quasibinomial")
    assert fit.fitted.sum() == approx(ROWS.k.sum() / 10.5)
    assert np.isnan(fit.aic)


def test_a_power_is_one_link_however_it_is_written():
    third = link_named("power(1/3)")
    assert len({third, link_named("power( 2 / 6 )"), pickle.loads(pickle.dumps(third))}) == 1
    assert third != link_named("power(0.333)")
    assert [link_named(f"power({power})").name for power in (0, 1, "1/2")] == ["log", "identity", "sqrt"]


@pytest.mark.parametrize(
    ("family", "link", "edges", "is_concave"),
    [
        ("poisson", "power(1/3)", [Edge(0, 1, 0)], True),
        ("poisson", "power(2)", [Edge(0, 1, 0)], False),
        ("binomial", "power(1/3)", [Edge(0, 1, 0), Edge(1, -1, 1)], True),
        ("binomial", "cauchit", [], False),
        ("gamma", "power(1/3)", [], False),
        ("invgauss", "1/mu^2", [Edge(0, 1, None)], True),
    ],
)
def test_edges_and_concavity(family, link, edges, is_concave):
    chosen = choose_family(family, link, {}).family
    assert list(chosen.edges) == edges
    assert chosen.is_log_concave == is_concave
    assert chosen.link.rises == (link != "1/mu^2")


def test_cauchit_keeps_its_far_tail():
    link = LINKS["cauchit"]
    assert link.invert(-1e20) == approx(1e-20 / np.pi, abs=0)
    assert link.apply(1e-20 / np.pi) == approx(-1e20)


def test_levels_on_the_boundary():
    rows = {"y": [0, 0, 1, 0, 1, 1], "g": list("aabbcc")}
    assert jg.glm("y ~ g", rows, link="power(1/3)").fitted.values == approx([0, 0, 0.5, 0.5, 1, 1], abs=1e-6)
    with pytest.warns(jg.FitWarning, match="Separation"):
        fit = jg.glm("y ~ g", rows, "binomial", link="cauchit")
    assert fit.fitted.values == approx([0, 0, 0.5, 0.5, 1, 1])


@pytest.mark.parametrize(
    ("family", "link", "message"),
    [
        ("Gamma", None, 'Add link="inverse"'),
        ("inverse.gaussian", None, 'Add link="1/mu'),
        ("quasi", None, "Name the family"),
        ("poisson()", None, "the name and the link apart"),
        ("gamma", "power(-1)", "R takes any negative power as the log"),
        ("gamma", "power(1/0)", "finite"),
        ("gamma", "power(x)", "must be one of"),
    ],
)
def test_refusals(family, link, message):
    with pytest.raises(jg.InputError, match=message):
        jg.glm("cost ~ x", ROWS, family, link=link)


def test_on_the_command_line(tmp_path, capsys):
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    main(["fit", "k ~ x", str(tmp_path / "rows.csv"), "--link", "power(1/3)"])
    assert "0.10122" in capsys.readouterr().out
