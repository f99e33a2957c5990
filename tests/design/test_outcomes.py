"""A binomial response that holds labels. The coefficients are those of R's `glm`."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxglm as jg

ROWS = pd.DataFrame(
    {
        "x": range(1, 13),
        "lapse": "no no yes no no yes no yes yes no yes yes".split(),  # noqa: SIM905
        "grade": "lo mid hi lo lo mid lo hi mid lo hi hi".split(),  # noqa: SIM905
    }
)
IN_R = np.array([-2.1443982194, 0.32990741837])


def recoded(no, yes):
    return ROWS.lapse.map({"no": no, "yes": yes})


@pytest.mark.parametrize(
    ("response", "column", "sign"),
    [
        ("y", ROWS.lapse, 1),
        ("y", recoded("class 1", "class 2"), 1),
        ("y", recoded("<=50K", ">50K"), 1),
        ("y", pd.Categorical(ROWS.lapse, ["unused", "yes", "no"]), -1),
        ("y", pd.Categorical(recoded(1, 2)), 1),
        ("y", pd.Categorical(recoded("1", "2")), 1),
        ("y", recoded("0", "1"), 1),
        ("factor(y)", recoded(5, 3), -1),
        ('factor(y, levels = c("yes", "no"))', ROWS.lapse, -1),
        ('relevel(y, "yes")', ROWS.lapse, -1),
        ("relevel(factor(y), TRUE)", recoded(False, True), -1),
    ],
)
def test_the_first_level_is_failure(response, column, sign):
    assert jg.glm(f"{response} ~ x", ROWS.assign(y=column), "binomial").coef.values == approx(sign * IN_R)


def test_all_other_levels_are_success():
    with pytest.warns(jg.FitWarning, match="'hi', is taken as failure"):
        fit = jg.glm("grade ~ x", ROWS, "quasibinomial")
    assert fit.coef.values == approx([2.7219906221, -0.28802156526])
    assert "lo, mid (failure is hi)" in fit.summary()


def test_a_label_only_in_dropped_rows_is_no_level():
    more = pd.DataFrame({"x": [np.nan, 3], "lapse": ["maybe", None]})
    assert jg.glm("lapse ~ x", pd.concat([ROWS, more]), "binomial").coef.values == approx(IN_R)


@pytest.mark.parametrize("labels", [("no", "yes"), ("None", "Some"), (1, 2)])
def test_new_rows_keep_the_labels_meaning(labels, tmp_path):
    rows = ROWS.assign(lapse=pd.Categorical(recoded(*labels)))
    jg.glm("lapse ~ x", rows, "binomial").save(tmp_path / "model.json")
    loaded = jg.load(tmp_path / "model.json")
    assert f"{labels[1]} (failure is {labels[0]})" in loaded.summary()
    turned = rows.assign(lapse=rows.lapse.cat.reorder_categories(labels[::-1]))
    assert loaded.refit(turned).coef.values == approx(IN_R)
    rows.to_csv(tmp_path / "rows.csv", index=False)
    assert loaded.refit(tmp_path / "rows.csv").coef.values == approx(IN_R)
    for label, successes in zip(labels, (0, 6), strict=True):
        alike = pd.DataFrame({"x": range(6), "lapse": label})
        assert jg.validate(loaded, alike).actual == successes
    with pytest.raises(jg.InputError, match="`lapse` has a label that the fit did not see in 1 row"):
        jg.validate(loaded, pd.DataFrame({"x": [1, 2], "lapse": [labels[0], "other"]}))


def test_blocks_that_each_hold_one_label():
    import dask.dataframe as dd

    ordered = ROWS.sort_values("lapse", ascending=False, ignore_index=True)
    fit = jg.glm("lapse ~ 1", dd.from_pandas(ordered, npartitions=2), "binomial")
    assert fit.update(". ~ . + x").coef.values == approx(IN_R)


@pytest.mark.parametrize(
    ("column", "family", "message"),
    [
        ("yes", "binomial", "only one label"),
        (ROWS.lapse, "poisson", "numbers are needed"),
        (["0", "1", "oops"] * 4, "binomial", "oops"),
    ],
)
def test_refusals(column, family, message):
    with pytest.raises(jg.InputError, match=message):
        jg.glm("y ~ x", ROWS.assign(y=column), family)
