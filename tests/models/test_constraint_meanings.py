"""A constraint keeps its meaning whatever the link, and says when a new base changes it."""

import numpy as np
import pytest

import jaxglm as jg


@pytest.mark.parametrize("link", ["log", "inverse"])
def test_monotone_binds_the_mean(link):
    rows = {"y": [1.0, 4, 2, 6], "x": [1, 2, 3, 4]}
    fit = jg.glm("y ~ factor(x)", rows, "gamma", link=link, monotone={"x": "increasing"})
    np.testing.assert_allclose(fit.fitted, [1, 3, 3, 6])


def test_a_new_base_under_a_restriction_warns():
    rows = {"y": [1, 4, 2, 6], "zone": list("aabc")}
    fit = jg.glm("y ~ zone", rows, base="largest", restrict={"zone": {"c": 1.2}})
    with pytest.warns(jg.FitWarning, match="changed from 'a' to 'b'"):
        fit.update(data={**rows, "zone": list("abbc")})
