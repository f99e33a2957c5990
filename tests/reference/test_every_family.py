"""Every family against R's results on a small simulated table. `make.R` writes both."""

import json
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import jaxglm as jg
from tests.shared import as_in_r

FOLDER = Path(__file__).parent
CASES = json.loads((FOLDER / "results.json").read_text())["cases"]
TOLERANCE = 1e-6


@pytest.fixture(scope="module")
def portfolio():
    return pd.read_csv(FOLDER / "portfolio.csv")


def figure(fit, name, rows):
    """jaxglm's value for what `make.R` calls `name`."""
    match name:
        case "coef":
            return {as_in_r(label): value for label, value in fit.coef.items()}
        case "se":
            return fit.se.tolist()
        case "robust_se":
            return (fit.vcov("HC0").to_numpy().diagonal() ** 0.5).tolist()
        case "link" | "response":
            return fit.predict(rows, type=name).tolist()
        case "link_se":
            return fit.predict(rows, type="link", se=True).se.tolist()
    return getattr(fit, name)


@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_rs(portfolio, name):
    case = CASES[name]
    fit = getattr(jg, case["call"])(case["formula"], portfolio, case["family"], **case["options"])
    assert fit.converged
    expected = dict(case["expected"])
    expected["coef"] = {as_in_r(label): value for label, value in expected["coef"].items()}
    for parameter, theirs in expected.pop("params", {}).items():
        ours = fit.params.loc[parameter, ["estimate", "se"]].to_dict()
        assert ours == approx(theirs, rel=10 * TOLERANCE), parameter
    for statistic, theirs in expected.items():
        # A likelihood is flat at its maximum, so it agrees to more digits than the estimates do.
        tolerance = 1e-8 if statistic in ("loglik", "aic") else TOLERANCE
        assert figure(fit, statistic, portfolio.head(6)) == approx(theirs, rel=tolerance), statistic
