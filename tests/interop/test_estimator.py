"""`GLMRegressor` against scikit-learn's checks, its own regressors, and closed forms."""

import copy
import inspect
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from pytest import approx
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import make_scorer, mean_gamma_deviance, mean_poisson_deviance
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator, check_regressors_train

import jaxglm as jg

X = pd.DataFrame({"g": list("abab"), "e": [1.0, 1.0, 2.0, 2.0]}, index=[7, 7, 3, 1])
CLAIMS = np.array([1.0, 2.0, 6.0, 3.0])
YEARS = X.e.to_numpy()
RATES = CLAIMS / YEARS
MEANS = [7 / 3, 5 / 3, 14 / 3, 10 / 3]
MEAN_DEVIANCE = 0.29220
ALL_ROWS = [(np.arange(4), np.arange(4))]


@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning", "ignore::sklearn.exceptions.SkipTestWarning")
def test_the_estimator_checks():
    results = check_estimator(jg.GLMRegressor(), on_fail=None)
    failed = [result for result in results if result["status"] == "failed"]
    assert len(results) > 50
    # This check takes any `alpha` for a penalty and sets it, which only a negative binomial allows.
    assert {result["check_name"] for result in failed} == {"check_regressors_train"}
    assert all("`alpha` belongs to" in str(result["exception"]) for result in failed)
    check_regressors_train("GLMRegressor", jg.GLMRegressor(family="nb2"))


def test_it_has_every_option_of_glm():
    options = list(inspect.signature(jg.glm).parameters.values())[2:]
    defaults = {option.name: option.default for option in options}
    assert jg.GLMRegressor().get_params() == {"formula": None, **defaults}


@pytest.mark.parametrize("hold", [pd.DataFrame, dict, pl.DataFrame, pa.table])
def test_tables_keep_their_factors_and_exposure(hold):
    table = hold(X.to_dict("list"))
    model = jg.GLMRegressor(exposure="e").fit(table, CLAIMS)
    assert model.fit_.coef.index.tolist() == ["Intercept", "g[b]"]
    assert model.predict(table) == approx(MEANS)


def test_rows_are_matched_by_position():
    model = jg.GLMRegressor("~ g").fit(X, pd.Series(RATES, [3, 2, 1, 0]), pd.Series(YEARS, [3, 2, 1, 0]))
    assert model.predict(X) * YEARS == approx(MEANS)


def test_the_added_columns_neither_replace_one_nor_can_be_named():
    table = X.set_axis(["response", "sample_weight"], axis=1)
    model = jg.GLMRegressor(exposure="sample_weight").fit(table, CLAIMS, np.ones(4))
    assert model.predict(table) == approx(MEANS)
    with pytest.raises(jg.InputError, match="`response`"):
        jg.GLMRegressor("~ log(response)").fit(X, CLAIMS)


def test_fit_changes_neither_arguments_nor_data():
    arguments = {"base": {"g": "b"}, "env": {"days": 365}, "offset": "log(e * days)"}
    table = X.copy()
    model = jg.GLMRegressor("~ g", **copy.deepcopy(arguments))
    before = copy.deepcopy(model.get_params())
    model.fit(table, CLAIMS, np.ones(4))
    assert model.get_params() == before
    pd.testing.assert_frame_equal(table, X)
    assert model.fit_.coef["g[a]"] == approx(np.log(7 / 5))
    assert pickle.loads(pickle.dumps(model)).predict(X) == approx(MEANS)
    assert clone(model).fit(X, CLAIMS).predict(X) == approx(MEANS)


@pytest.mark.parametrize("routing", [False, True])
def test_a_score_keeps_its_weights(routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        model = jg.GLMRegressor("~ 1").fit(X, RATES, YEARS)
        pipeline = make_pipeline(model)
        scores = [
            model.score(X, RATES, YEARS),
            pipeline.score(X, RATES, sample_weight=YEARS),
            *cross_val_score(jg.GLMRegressor("~ 1", weights="e"), X, RATES, cv=ALL_ROWS),
        ]
    assert scores == approx([-MEAN_DEVIANCE] * 3, abs=1e-5)


def test_routing_takes_the_weights_to_fit_and_score():
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = make_scorer(mean_poisson_deviance, greater_is_better=False)
        for scoring in (None, scorer.set_score_request(sample_weight=True)):
            search = GridSearchCV(jg.GLMRegressor(), {"formula": ["~ 1"]}, scoring=scoring, cv=ALL_ROWS)
            assert search.fit(X, RATES, sample_weight=YEARS).best_score_ == approx(-MEAN_DEVIANCE, abs=1e-5)


@pytest.mark.parametrize("fitted", [None, YEARS])
@pytest.mark.parametrize("scored", [None, [3, 0, 1, 2]])
@pytest.mark.parametrize(
    ("family", "metric"), [("poisson", mean_poisson_deviance), ("gamma", mean_gamma_deviance)]
)
def test_the_score_has_its_own_weights(family, metric, fitted, scored):
    model = jg.GLMRegressor("~ g", family, exposure="e").fit(X, CLAIMS, fitted)
    expected = metric(CLAIMS, model.predict(X), sample_weight=scored)
    assert model.score(X, CLAIMS, scored) == approx(-expected)


def test_the_score_counts_frequencies():
    model = jg.GLMRegressor("~ 1", freq_weights="e").fit(X, CLAIMS)
    repeated = [1, 2, 6, 6, 3, 3]
    assert model.score(X, CLAIMS) == approx(-mean_poisson_deviance(repeated, [3.5] * 6))


def test_a_pipeline_in_a_parallel_search():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(200, 2))
    claims = random.poisson(np.exp(matrix @ [0.5, -0.5]))
    pipeline = make_pipeline(StandardScaler(), jg.GLMRegressor())
    search = GridSearchCV(pipeline, {"glmregressor__formula": ["~ x0", None]}, cv=KFold(2), n_jobs=2)
    search.fit(matrix, claims)
    peer = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10)
    expected = [
        cross_val_score(peer, columns, claims, cv=KFold(2), scoring="neg_mean_poisson_deviance").mean()
        for columns in (matrix[:, :1], matrix)
    ]
    assert search.cv_results_["mean_test_score"] == approx(expected)
    assert search.predict(matrix) == approx(peer.fit(matrix, claims).predict(matrix))


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"formula": "y ~ g"}, (X, CLAIMS), "must start with `~`"),
        ({"weights": "e"}, (X, RATES, YEARS), "Leave one out"),
        ({"family": "poison"}, (X, CLAIMS), "Did you mean"),
        ({}, (X, CLAIMS[:3]), "`y` has 3 values"),
        ({}, (X, CLAIMS, [1, -1, 1, 1]), "below zero"),
        ({}, (X, CLAIMS, [1, np.nan, 1, 1]), "`sample_weight`"),
        ({}, (X.to_numpy(), CLAIMS), "matrix of numbers"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_model(options, arguments, message):
    model = jg.GLMRegressor("~ g").fit(X, CLAIMS).set_params(**options)
    with pytest.raises(jg.InputError, match=message):
        model.fit(*arguments)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_other_columns_are_refused():
    with pytest.raises(jg.InputError, match="same order"):
        jg.GLMRegressor("~ g").fit(X, CLAIMS).predict(X[["e", "g"]])


def test_scikit_learn_is_an_extra():
    script = (
        "import sys, jaxglm\n"
        "from jaxglm import *\n"
        "assert 'sklearn' not in sys.modules and not hasattr(jaxglm, 'GLMClassifier')\n"
        "sys.modules['sklearn'] = None\n"
        "jaxglm.GLMRegressor\n"
    )
    errors = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert errors.splitlines()[-1].startswith("ImportError: `GLMRegressor` needs scikit-learn")
    assert "`sklearn` extra" in errors
