"""Files that a release wrote, with what they gave then. They are never rewritten."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxglm as jg
from jaxglm.models.saving import VERSION

SAVED = Path(__file__).parent / "saved"


def figures(fit):
    options = {"posterior": True} if isinstance(fit, jg.MixedFit) else {}
    cells = jg.datasets.bus()
    return {
        "coef": fit.coef.tolist(),
        "se": fit.se.tolist(),
        "params": fit.params.to_numpy().ravel().tolist(),
        "statistics": [fit.nobs, fit.rank, fit.deviance, fit.loglik, fit.aic, fit.dispersion],
        "predicted": fit.predict(cells, **options).tolist(),
        "errors": fit.predict(cells, "rate", se=True).se.tolist(),
    }


@pytest.mark.parametrize("name", ["tariff", "splines", "overdispersed", "severity", "random-effect"])
@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_released_file_opens_whole(version, name):
    folder = SAVED / f"version-{version}"
    fit, expected = jg.load(folder / f"{name}.json"), json.loads((folder / "expected.json").read_text())[name]
    for key, found in figures(fit).items():
        np.testing.assert_allclose(found, expected[key], rtol=1e-12, err_msg=key)
    assert fit.formula in str(fit.summary())
