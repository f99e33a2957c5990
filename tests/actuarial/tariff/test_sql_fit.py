"""The query of `Fit.to_sql`, in each database, against `predict`."""

import numpy as np
import pandas as pd
import pytest

import jaxglm as jg
from jaxglm.actuarial.tariff import sql_fit, sql_maths
from jaxglm.actuarial.tariff.sql import select
from jaxglm.actuarial.tariff.sql_dialect import Dialect
from jaxglm.families.links import LINKS, link_named
from tests.databases import TABLE

pytestmark = pytest.mark.xdist_group("sql")

FITS = {
    "rate": ("N / t ~ zone * garage + ns(age, 3)", {"weights": "t"}, 1e-11),
    "offsets": ("N ~ zone + offset(log(ncd)) + offset(-score / 5)", {"exposure": "t"}, 1e-11),
    "no exposure": ("N ~ zone + offset(score / 5)", {}, 1e-11),
    "listed offset": ("N ~ zone + offset(log(sqrt(inflation)))", {"exposure": "t"}, 1e-4),
    "zeros": ("N ~ zone", {"exposure": "t", "zero": "~ 1"}, 1e-11),
    "logit": ("I(N > 0) ~ zone * age + offset(log(t))", {"family": "binomial"}, 1e-11),
    "identity": ("insured ~ zone + age * score", {"family": "gaussian"}, 1e-11),
    "inverse": ("insured ~ garage + ns(score, 3)", {"family": "gamma", "link": "inverse"}, 1e-5),
}


@pytest.fixture(scope="module", params=FITS)
def fitted(request, policies, tmp_path_factory):
    formula, options, tolerance = FITS[request.param]
    fit = jg.glm(formula, policies, **options)
    path = tmp_path_factory.mktemp("fit") / "fit.json"
    fit.save(path)
    return fit, jg.load(path), tolerance


def test_the_query_gives_the_means_of_predict(priced, fitted, policies):
    fit, saved, tolerance = fitted
    rows = policies.head(200)
    assert saved.to_sql() == fit.to_sql()
    np.testing.assert_allclose(priced(fit, rows), fit.predict(rows), rtol=tolerance, equal_nan=False)


def test_a_prior_is_in_the_prediction(priced, policies):
    terms = "zone + cut(value / kw, c(-1, 99, Inf)) + offset(log(ncd))"
    fit = jg.glm("N ~ garage", policies, exposure="t", prior=jg.glm(f"N ~ {terms}", policies, exposure="t"))
    rows = policies.head(50)
    np.testing.assert_allclose(priced(fit, rows), fit.predict(rows), rtol=1e-11, equal_nan=False)


def test_a_row_with_no_prediction_is_null(priced, policies):
    fit = jg.glm("I(N > 0) ~ zone + age", policies, "binomial", exposure="t")
    rows = pd.DataFrame({"zone": ["new", None, *["01"] * 4], "age": [30, 30, np.nan, 200, 30, 30]})
    found = priced(fit, rows.assign(t=[1, 1, 1, 1, -1, 0]))
    np.testing.assert_equal(found, [*[np.nan] * 5, 0])


def test_a_cap_on_a_link_of_a_curve_is_not_too_deep_to_parse(priced, policies):
    fit = jg.glm(
        "I(N > 0) ~ zone * age + cut(value / kw, c(-1, 99, Inf))", policies, "binomial", exposure="t"
    )
    rows = policies.head(50).assign(old=fit.predict(policies.head(50)) * np.linspace(0.8, 1.2, 50))
    found = jg.impact(fit, "old", rows, cap=(-0.1, 0.1))
    np.testing.assert_allclose(priced(found, rows), found.premium, rtol=1e-10, equal_nan=False)


@pytest.fixture(scope="module", params=["poisson", "gaussian"])
def mixed(request, policies):
    rows = policies.head(400).assign(fleet=np.arange(400) % 20)
    return jg.glmm("N ~ garage + (1 | fleet)", rows.assign(N=rows.N + rows.fleet // 4), request.param)


def test_a_random_effect_fit_is_a_priori(priced, mixed):
    rows = pd.DataFrame({"garage": [True, False]})
    np.testing.assert_allclose(priced(mixed, rows), mixed.predict(rows), rtol=1e-11, equal_nan=False)


def computed(database, values, write):
    dialect = Dialect(database.dialect)
    database.load(pd.DataFrame({"x": values}))
    query = select(dialect, dialect.let(lambda x: write(dialect, x), "p.x"), TABLE, "y")
    return np.array([row[-1] for row in database.connection.execute(query).fetchall()], float)


@pytest.mark.parametrize("name", [*(name for name in LINKS if name != "log"), "power(1/3)"])
def test_each_link_is_inverted_to_ten_digits(database, name):
    link = link_named(name)
    sizes = np.geomspace(1e-6, 24, 300)
    eta = np.concatenate([sizes, -sizes, [np.inf, -np.inf] if link.exponent is None else []])
    found = computed(database, eta, lambda dialect, x: sql_fit._mean(dialect, link, x))
    np.testing.assert_allclose(found, link.invert(eta), rtol=1e-10)


def test_the_log_is_right_at_every_size(database):
    values = np.concatenate([np.geomspace(1e-200, 1e200, 500), [1, 10, np.nextafter(10, 0)]])
    found = computed(database, [*values, 0, -1], sql_maths.log)
    np.testing.assert_allclose(found, [*np.log(values), -np.inf, np.nan], rtol=0, atol=1e-12)


def test_what_sql_cannot_express_is_refused_by_name(policies):
    with pytest.raises(jg.InputError, match=r"cannot express `sqrt\(t\)`"):
        jg.glm("I(N > 0) ~ zone + offset(sqrt(t))", policies, "binomial").to_sql()
    with pytest.raises(jg.InputError, match="`to_sql` needs .* no `hurdle`"):
        jg.glm("N ~ garage", policies, hurdle="~ 1").to_sql()
