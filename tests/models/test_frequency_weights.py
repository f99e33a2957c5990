"""A table of counts gives what its repeated rows give."""

import dataclasses
import re
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pytest import approx

import jaxglm as jg
from jaxglm.formula.scan import Scan
from jaxglm.models.fit import model_of
from jaxglm.models.questions import unmet_need
from jaxglm.runtime.parts import Parts
from tests.models.test_questions import KINDS, asking

BY_ROW = ("predict", "fitted", "residuals", "leverage", "cooks_distance")
RANDOM = ('residuals("quantile")', "simulate")
TABLE = {"k": [0, 1, 2, 3, 4], "policies": [60, 25, 9, 4, 2]}


@pytest.fixture
def counts(panel):
    """Older drivers repeat more, so that an unweighted knot or median would differ."""
    frame = panel[panel.policy < 150].reset_index(drop=True)
    times = np.random.default_rng(1).poisson(frame.age / 30 + 3 * (frame.b == "u") * (frame.a == "r"))
    return frame.assign(times=times, cost=frame.n * frame.amount, squares=1.2 * frame.n * frame.amount**2)


def repeated(frame):
    return frame.loc[frame.index.repeat(frame.times)].drop(columns="times")


def figures(result):
    """Every number in a result."""
    if isinstance(result, jg.Fit):
        names = "coef se params nobs df_resid dispersion loglik aic bic deviance null_deviance pearson"
        return figures([getattr(result, name) for name in names.split()])
    if isinstance(result, Axes):
        lines = [line.get_xydata() for line in result.lines]
        points = [np.asarray(item.get_offsets()) for item in result.collections]
        return figures(
            lines + points + [bar.get_height() for bar in result.patches if hasattr(bar, "get_height")]
        )
    if isinstance(result, str) and result.startswith("SELECT"):
        return list(map(float, re.findall(r"[\d.]+e-?\d+", result)))
    if isinstance(result, pd.Series):
        return figures(result.tolist())
    if isinstance(result, pd.DataFrame):
        return figures(result.to_numpy().tolist())
    if dataclasses.is_dataclass(result):
        return figures({name: value for name, value in vars(result).items() if name[0] != "_"})
    if isinstance(result, dict):
        return figures(list(result.values()))
    if isinstance(result, list | tuple | np.ndarray):
        return [number for item in result for number in figures(item)]
    return [float(result)] if isinstance(result, int | float | np.number) else []


def same(first, second):
    return figures(first) == approx(figures(second), rel=2e-5, abs=1e-7, nan_ok=True)


@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
@pytest.mark.parametrize("kind", ["poisson", "rate", "nb2", "gamma", "poisson with an effect"])
def test_every_question_is_answered_as_on_the_repeated_rows(counts, tmp_path, kind):
    formula, options = KINDS[kind]
    fitter = jg.glmm if "|" in formula else jg.glm
    options = {**options, "subset": "age > 20"}
    rows = repeated(counts)
    compact = fitter(formula, counts, freq_weights="times", **options)
    whole = fitter(formula, rows, **options)
    assert compact.nobs > len(compact.fitted)
    assert same(compact, whole)
    assert model_of(compact).dropped == model_of(whole).dropped
    questions = asking(rows, tmp_path)
    for name, ask in questions.items():
        if name == "report" or name in RANDOM or unmet_need(name, model_of(whole)):
            continue
        found = ask(compact, None)
        expected = ask(whole, None)
        if name.startswith(BY_ROW) and "posterior" not in name:
            expected = expected[~expected.index.duplicated()]
            assert found.index.equals(expected.index), name
        assert figures(expected) or name.startswith(("save", "smooths")), name
        assert same(found, expected), name
    for name in ("validate", "bonus_malus", "buhlmann", "claims_needed"):
        if not unmet_need(name, model_of(whole)):
            assert same(questions[name](compact, counts), questions[name](whole, rows)), name
    assert same(
        jg.compare(compact.update(". ~ . - b"), compact), jg.compare(whole.update(". ~ . - b"), whole)
    )
    assert same(jg.compare(compact.update(". ~ . - b"), whole), jg.compare(whole.update(". ~ . - b"), whole))


def test_a_random_effect_is_compared_with_none(counts):
    def table(rows, **options):
        plain = jg.glm("n ~ a + b", rows, exposure="t", **options)
        mixed = jg.glmm("n ~ a + b + (1 | policy)", rows, exposure="t", mixing="gamma", **options)
        return jg.compare(plain, mixed)

    found = table(counts, freq_weights="times")
    assert found.statistic[2] > 0
    assert same(found, table(repeated(counts)))


def test_the_negative_binomial_of_a_frequency_table_is_rs():
    fit = jg.glm("k ~ .", TABLE, "nb2", freq_weights="policies")
    assert (fit.nobs, np.exp(fit.coef.item()), 1 / fit.alpha) == approx((100, 0.63, 1.330053))
    assert jg.simulate(fit).shape == (5, 1)
    assert "Frequency weights: policies" in fit.summary()


def test_an_estimated_power(counts):
    formula = "cost / t ~ a + b"
    found = jg.glm(formula, counts, "tweedie", weights="t", freq_weights="times")
    assert same(found, jg.glm(formula, repeated(counts), "tweedie", weights="t"))


@pytest.mark.parametrize(
    "terms",
    ["ns(age, 3) + poly(x, 2)", "scale(age) + cut(x, 3) + I(age > median(age))", "group(b, m = c('u', 'v'))"],
)
def test_what_terms_learn_counts_each_repeat_and_no_absent_row(counts, terms):
    counts.loc[0, ["times", "age", "x", "b", "t"]] = [0, 500, -40.0, "other", -1.0]
    compact = jg.glm(f"n ~ {terms}", counts, exposure="t", freq_weights="times")
    whole = jg.glm(f"n ~ {terms}", repeated(counts), exposure="t")
    assert same(compact, whole)
    assert same(jg.relativities(compact), jg.relativities(whole))
    assert same(jg.validate(compact).by("cut(amount, 3)"), jg.validate(whole).by("cut(amount, 3)"))
    assert same(compact.update(". ~ . + scale(t)"), whole.update(". ~ . + scale(t)"))


def test_the_largest_level_is_the_one_that_repeats_most():
    rows = {"y": [1, 2, 3, 4], "g": list("aaab"), "times": [1, 1, 1, 5]}
    assert jg.glm("y ~ g", rows, freq_weights="times", base="largest").coef.index[1] == "g[a]"


def test_weighted_quantiles_between_the_pivots():
    generator = np.random.default_rng(2)
    blocks = [(generator.normal(size=size), generator.poisson(2, size)) for size in (3000, 0, 2000)]
    values = np.concatenate([np.repeat(*block) for block in blocks])
    scan = Scan(Parts(blocks), lambda block: block[0], lambda block: block[1])
    shares = np.linspace(0, 1, 23)
    assert scan.quantiles(shares) == approx(np.quantile(values, shares), rel=1e-12)
    assert scan.spread(scan.mean()) == approx(values.std(ddof=1), rel=1e-12)


@pytest.mark.filterwarnings("ignore:There are no claims")
def test_a_level_with_no_claims(counts):
    counts.loc[counts.b == "z", "n"] = 0
    compact = jg.glm("n ~ a + b", counts, exposure="t", freq_weights="times")
    whole = jg.glm("n ~ a + b", repeated(counts), exposure="t")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jg.FitWarning)
        for ask in (
            lambda fit: fit,
            jg.decompose,
            lambda fit: fit.vcov("HC3"),
            lambda fit: jg.bootstrap(fit, 2),
        ):
            assert same(ask(compact), ask(whole))


def test_billions_of_rows_are_never_written_out(counts, tmp_path):
    scale = 10**9
    few = jg.glm("n ~ a + b", counts, exposure="t", freq_weights="times")
    large = counts.assign(times=counts.times * scale)
    many = few.refit(large)
    assert many.nobs == few.nobs * scale and many.converged
    assert same([many.coef, many.se * scale**0.5, many.deviance / scale], [few.coef, few.se, few.deviance])
    assert same(many.vcov("HC0") * scale, few.vcov("HC0"))
    assert same(jg.anova(many).deviance / scale, jg.anova(few).deviance)
    assert same(jg.relativities(many).claims / scale, jg.relativities(few).claims)
    assert jg.validate(many).gini == approx(jg.validate(few).gini, abs=1e-3)
    assert jg.compare(many.update(". ~ a"), many).df[2] == 3
    assert many.update(". ~ . + ns(age, 3)").converged
    severity = jg.glm("cost / n ~ b", large, "gamma", weights="n", freq_weights="times")
    assert len(jg.tariff(many, severity).rate_table())
    many.save(tmp_path / "model")
    assert jg.load(tmp_path / "model").nobs == many.nobs
    assert jg.one_way(large, "a", "n", freq_weights="times").claims.sum() == large.times @ large.n
    with pytest.raises(jg.InputError, match="`bootstrap` must repeat each row .* GB"):
        jg.bootstrap(many)


def test_tables_with_no_model(counts):
    rows = repeated(counts)
    assert same(
        jg.one_way(counts, "a", "n", "t", "cost", freq_weights="times"),
        jg.one_way(rows, "a", "n", "t", "cost"),
    )
    assert same(
        jg.mean_variance(counts, "n", "t", "a", freq_weights="times"), jg.mean_variance(rows, "n", "t", "a")
    )
    assert same(
        jg.claims_needed("n ~ a + b", counts, freq_weights="times"), jg.claims_needed("n ~ a + b", rows)
    )


def test_two_way_views(counts):
    rows = repeated(counts)
    assert same(jg.two_way(counts, "a:b", "n", "t", freq_weights="times"), jg.two_way(rows, "a:b", "n", "t"))
    fits = [jg.glm("n ~ a + b", counts, freq_weights="times"), jg.glm("n ~ a + b", rows)]
    assert same(*(jg.plot.two_way(jg.validate(fit), "a:b", ax=Figure().subplots()) for fit in fits))


def test_the_report(counts, tmp_path):
    jg.report(jg.glm("n ~ a + b", counts, exposure="t", freq_weights="times"), tmp_path / "compact")
    jg.report(jg.glm("n ~ a + b", repeated(counts), exposure="t"), tmp_path / "whole")
    pages = [(tmp_path / name).read_text(encoding="utf-8") for name in ("compact", "whole")]
    after_summary = [page.partition('<section id="part1">')[2] for page in pages]
    texts = [[piece.partition(">")[2] for piece in page.split("<")] for page in after_summary]
    assert "Not shown" not in pages[0] and texts[0] == texts[1]


@pytest.mark.parametrize("where", ["file", "spool", "cluster"])
def test_in_several_blocks(counts, tmp_path, where):
    counts = counts.sort_values("age", ignore_index=True)  # so that the subset empties a block
    formula = "n ~ a + ns(age, 3)"
    options = {"offset": "log(t)", "subset": "age > 40"}
    whole = jg.glm(formula, repeated(counts), **options)

    def check(data):
        fit = jg.glm(formula, data, freq_weights="times", **options)
        for ask in (lambda fit: fit, jg.dispersion_test, jg.relativities, lambda fit: fit.vcov("HC3")):
            assert same(ask(fit), ask(whole))
        assert same(fit.refit(data), whole)
        assert len(fit.fitted) == whole.fitted.index.nunique()
        mixed = [
            jg.glmm("n ~ a + b + (1 | policy)", rows, mixing="gamma", **options, freq_weights=times)
            for rows, times in ((data, "times"), (repeated(counts), None))
        ]
        assert same(*mixed)

    if where == "file":
        counts.to_parquet(tmp_path / "counts.parquet", row_group_size=200)
        check(tmp_path / "counts.parquet")
    elif where == "spool":
        check(dd.from_pandas(counts, npartitions=4))
    else:
        with Client(processes=False, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0"):
            check(dd.from_pandas(counts, npartitions=4))


@pytest.mark.parametrize("wrong", [-1, 1.5, np.inf, 1e30])
def test_what_is_no_count_is_refused(wrong):
    with pytest.raises(jg.InputError, match=r"`freq_weights` must be whole .* `policies` .*first: row 2"):
        jg.glm("k ~ 1", {**TABLE, "policies": [60, 25, wrong, 4, 2]}, freq_weights="policies")


def test_missing_absent_and_empty_counts():
    fit = jg.glm("k ~ 1", {**TABLE, "policies": [60, 25, None, 4, 2]}, freq_weights="policies")
    assert "91; 1 row with missing values dropped" in fit.summary()
    with pytest.raises(jg.InputError, match="no column `policies`"):
        jg.validate(fit, {"k": [1, 2]})
    with pytest.raises(jg.InputError, match="all `freq_weights` are 0"):
        jg.glm("k ~ 1", {**TABLE, "policies": [0] * 5}, freq_weights="policies")
    with pytest.raises(jg.InputError, match="`freq_weights` must name a column"):
        jg.glm("k ~ 1", TABLE, freq_weights=TABLE["policies"])
