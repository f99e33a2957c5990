"""Every question on every kind of fit, fresh and loaded, gives a result or a refusal by name."""

import re
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx

import jaxglm as jg
from jaxglm.models.fit import model_of
from jaxglm.models.questions import QUESTIONS, manual_table, unmet_need
from tests.shared import portfolio
from tests.test_docs import ROOT

OWN = jg.family(lambda y, mu: y * jnp.log(mu) - mu)
KINDS = {
    "poisson": ("n ~ a + b", {"exposure": "t"}),
    "rate": ("n / t ~ a + b", {"weights": "t"}),
    "unnamed exposure": ("n ~ a + b + offset(x / 9)", {}),
    "identity link": ("n ~ a + b", {"link": "identity"}),
    "quasipoisson": ("n ~ a + b", {"family": "quasipoisson", "exposure": "t"}),
    "nb2": ("n ~ a + b", {"family": "nb2", "exposure": "t"}),
    "nb1": ("n ~ a + b", {"family": "nb1", "exposure": "t"}),
    "gamma": ("cost / n ~ a + b", {"family": "gamma", "weights": "n"}),
    "invgauss": ("cost / n ~ a + b", {"family": "invgauss", "weights": "n"}),
    "tweedie": ("cost / t ~ a + b", {"family": "tweedie", "power": 1.5, "weights": "t"}),
    "gaussian": ("amount ~ a + b", {"family": "gaussian"}),
    "binomial": ("any ~ a + b", {"family": "binomial"}),
    "quasibinomial": ("factor(any + 1) ~ a + b", {"family": "quasibinomial"}),
    "beta": ("plogis(x) ~ a + b", {"family": "beta"}),
    "custom": ("n ~ a + b", {"family": OWN, "exposure": "t"}),
    "smooth": ('n ~ a + b + s(age, bs = "cr", k = 5)', {"exposure": "t"}),
    "lasso": ("n ~ a + b", {"exposure": "t", "penalty": jg.lasso(10)}),
    "constrained": ("n ~ a + b + x", {"exposure": "t", "monotone": {"x": "decreasing"}}),
    "prior": ("n ~ a + b", {"exposure": "t", "prior": "n ~ a + log(age)"}),
    "poisson with an effect": ("n ~ a + b + (1 | policy)", {"exposure": "t", "mixing": "gamma"}),
    "nb2 with an effect": ("n ~ a + b + (1 | policy)", {"family": "nb2", "exposure": "t"}),
    "joint: zeros": ("n ~ a + b", {"exposure": "t", "zero": "~ 1"}),
    "joint: dispersion": ("cost / n ~ a + b", {"family": "gamma", "weights": "n", "dispersion": "~ a"}),
    "joint: crossed": ("n ~ a + b + (1 | policy) + (1 | age)", {"exposure": "t"}),
}


def asking(frame, folder):
    """How to ask each question. `data` is None for a fresh fit, and else the rows that a loaded one lacks."""
    frequency = jg.glm("n ~ a", frame, exposure="t")
    severity = jg.glm("cost / n ~ b", frame, "gamma", weights="n")

    def squares(fit):
        return {"squares": "squares"} if "cost" in fit.formula else {}

    def axes():
        return Figure().subplots()

    def posterior(fit, data):
        return fit.predict(frame, posterior=True if data is None else data)

    return {
        "predict": lambda fit, data: fit.predict(data),
        "predict(se=True)": lambda fit, data: fit.predict(data, se=True),
        'predict(type="rate")': lambda fit, data: fit.predict(data, "rate"),
        **{
            f'predict(type="{part}")': lambda fit, data, part=part: fit.predict(data, part)
            for part in ("count", "zero", "dispersion")
        },
        "random": lambda fit, _: fit.random if isinstance(fit, jg.MixedFit) else model_of(fit, "random"),
        "predict(posterior=)": posterior,
        "save(posterior=True)": lambda fit, _: [fit.save(folder / "again", posterior=True)],
        "fitted": lambda fit, _: fit.fitted,
        **{
            f'residuals("{kind}")': lambda fit, _, kind=kind: fit.residuals(kind)
            for kind in ("response", "pearson", "deviance", "quantile")
        },
        "update": lambda fit, data: fit.update(". ~ . - b", data=data),
        "relax": lambda fit, data: jg.relax(fit, data=data),
        "vcov": lambda fit, _: fit.vcov(),
        "confint": lambda fit, _: fit.confint(),
        **{
            f'vcov("{kind}")': lambda fit, _, kind=kind: fit.vcov(kind)
            for kind in ("observed", "HC0", "HC1", "HC3")
        },
        "vcov(cluster=)": lambda fit, _: fit.vcov(cluster="policy"),
        'confint(method="profile")': lambda fit, _: fit.confint(method="profile", coefficients="a[q]"),
        "smooths": lambda fit, _: jg.smooths(fit),
        "goodness_of_fit": lambda fit, _: jg.goodness_of_fit(fit),
        "anova": lambda fit, _: jg.anova(fit),
        "compare": lambda fit, _: jg.compare(fit, fit),
        "score_test": lambda fit, _: jg.score_test(fit, "factor(age > 50)"),
        "screen": lambda fit, _: jg.screen(fit, "age"),
        "zero_test": lambda fit, _: jg.zero_test(fit),
        "wald_test": lambda fit, _: jg.wald_test(fit, "a"),
        "delta": lambda fit, _: jg.delta(fit, "exp(Intercept)"),
        "leverage": lambda fit, _: jg.leverage(fit),
        "cooks_distance": lambda fit, _: jg.cooks_distance(fit),
        "simulate": lambda fit, data: jg.simulate(fit, data=data),
        "bootstrap": lambda fit, _: jg.bootstrap(fit, 2),
        "cross_validate": lambda fit, _: jg.cross_validate(fit, 2),
        "exposure_test": lambda fit, _: jg.exposure_test(fit),
        "dispersion_test": lambda fit, _: jg.dispersion_test(fit, "pearson"),
        'dispersion_test(method="excess")': lambda fit, _: jg.dispersion_test(fit),
        "dispersion_test(weights=)": lambda fit, _: jg.dispersion_test(fit, weights="age"),
        "variance_power": lambda fit, _: jg.variance_power(fit, 3),
        "decompose": lambda fit, _: jg.decompose(fit, **squares(fit)),
        "decompose(policy=)": lambda fit, _: jg.decompose(fit, policy="policy", **squares(fit)),
        "claims_needed": jg.claims_needed,
        "shared_effect_test": lambda fit, _: jg.shared_effect_test(fit, "policy"),
        "variance_components": lambda fit, _: jg.variance_components(fit),
        "random_effects": lambda fit, _: jg.random_effects(fit),
        "bonus_malus": jg.bonus_malus,
        "bonus_malus_table": lambda fit, _: jg.bonus_malus_table(fit, 0.1),
        "buhlmann": jg.buhlmann,
        "relativities": lambda fit, _: jg.relativities(fit),
        "relativities(kind=)": lambda fit, data: jg.relativities(fit, data=data, kind="HC1"),
        "relativities(cluster=)": lambda fit, data: jg.relativities(fit, data=data, cluster="policy"),
        "compare_levels": lambda fit, _: jg.compare_levels(fit, "a"),
        "validate": jg.validate,
        "tariff(fit)": lambda fit, _: jg.tariff(fit).rate_table(),
        "tariff(frequency=)": lambda fit, _: jg.tariff(fit, severity).rate_table(),
        "tariff(severity=)": lambda fit, _: jg.tariff(frequency, fit).rate_table(),
        "tariff(posterior=True)": lambda fit, _: jg.tariff(fit, severity, posterior=True).rate_table(),
        "to_sql": lambda fit, _: fit.to_sql(),
        "report": lambda fit, data: [jg.report(fit, folder / "report.html", data)],
        "plot.qq": lambda fit, _: jg.plot.qq(fit, ax=axes()),
        "plot.rootogram": lambda fit, _: jg.plot.rootogram(fit, ax=axes()),
        "plot.two_way": lambda fit, _: jg.plot.two_way(fit, ["a", "b"], ax=axes()),
        "plot.smooth": lambda fit, _: jg.plot.smooth(fit, ax=axes()),
        "plot.surface": lambda fit, _: jg.plot.surface(fit, ax=axes()),
        "plot.effects": lambda fit, _: jg.plot.effects(fit, ax=axes()),
        "plot.path": lambda fit, _: jg.plot.path(fit, ax=axes()),
        "plot.bands": lambda fit, _: jg.plot.bands(fit, ax=axes()),
    }


@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_every_question_on_every_kind_of_fit(panel, tmp_path, kind):
    frame = panel.assign(cost=panel.n * panel.amount, squares=1.2 * panel.n * panel.amount**2)
    formula, options = KINDS[kind]
    if "prior" in options:
        options = {**options, "prior": jg.glm(options["prior"], frame, exposure="t")}
    is_mixed = "|" in formula
    fresh = (jg.glmm if is_mixed else jg.glm)(formula, frame, **options)
    fresh.save(tmp_path / "model", **({"posterior": True} if is_mixed else {}))
    loaded = jg.load(tmp_path / "model", family=OWN if kind == "custom" else None)
    questions = asking(frame, tmp_path)
    assert list(questions) == list(QUESTIONS)
    for name, ask in questions.items():
        suits = unmet_need(name, model_of(fresh)) is None
        # Where the errors are the observed ones anyway, they are in the file.
        is_saved = QUESTIONS[name].rows != "yes" or "observed" in name and model_of(fresh).has_observed_errors
        for fit, data, answers in ((fresh, None, suits), (loaded, frame, suits and is_saved)):
            if answers and (name != "report" or kind != "unnamed exposure" or data is None):
                assert ask(fit, data) is not None, name
            else:
                with pytest.raises(jg.InputError, match=f"^`({re.escape(name.partition('(')[0])}|validate)"):
                    ask(fit, data)


def test_every_function_of_a_fit_is_in_the_table():
    asked = {name.partition("(")[0] for name in QUESTIONS}
    takes_a_fit = [name for name in jg.__all__ if "fit" in getattr(getattr(jg, name), "__annotations__", ())]
    assert len(takes_a_fit) > 20
    assert set(takes_a_fit) <= asked


def test_the_manual_holds_the_table():
    assert manual_table() in (ROOT / "docs/questions.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("ask", "kind", "message"),
    [
        (jg.claims_needed, "gamma", "fit of claim counts"),
        (jg.claims_needed, "tweedie", "fit of claim counts"),
        (jg.claims_needed, "poisson with an effect", "without a random effect"),
        (jg.claims_needed, "identity link", "log link"),
        (jg.bonus_malus, "poisson", "jg.glmm"),
        (jg.dispersion_test, "nb2", "poisson"),
        (jg.relativities, "unnamed exposure", "exposure="),
    ],
)
def test_some_pairs_that_must_be_refused(panel, ask, kind, message):
    formula, options = KINDS[kind]
    fit = (jg.glmm if "|" in formula else jg.glm)(
        formula, panel.assign(cost=panel.n * panel.amount), **options
    )
    with pytest.raises(jg.InputError, match=message):
        ask(fit)


@pytest.mark.parametrize("kind", ["smooth", "lasso", "constrained"])
def test_a_penalised_fit_is_compared_by_its_effective_df_and_gets_no_ratio_test(book, kind):
    formula, options = KINDS[kind]
    fit = jg.glm(formula, book, **options)
    table = jg.compare(
        jg.glm("n ~ 1", book, exposure="t"), fit, jg.glm("n ~ a * b + x + age", book, exposure="t")
    )
    assert fit.edf < len(fit.coef)
    assert table.aic[2] == approx(2 * fit.edf - 2 * fit.loglik)
    assert table[["statistic", "df", "pvalue"]].isna().all(axis=None)
    assert jg.goodness_of_fit(fit).df["pearson"] == approx(len(book) - fit.edf)


@pytest.mark.parametrize(("kind", "term"), [("smooth", "s(age)"), ("constrained", "x")])
def test_beside_a_smooth_or_a_constraint(book, kind, term):
    formula, options = KINDS[kind]
    fit = jg.glm(formula, book, **options)
    with pytest.raises(jg.InputError, match=f"^`wald_test` is not supported for .*`{re.escape(term)}`"):
        jg.wald_test(fit, term)
    assert jg.wald_test(fit, "a[q] = 0").statistic == approx((fit.coef / fit.se)["a[q]"] ** 2)
    folds = np.random.default_rng(0).permutation(len(book)) % 2
    held_out = [jg.validate(fit.refit(book[folds != fold]), book[folds == fold]) for fold in range(2)]
    assert jg.cross_validate(fit, 2).deviance.tolist() == approx([result.deviance for result in held_out])


def test_money_is_not_counted_as_claims(book):
    with pytest.raises(jg.InputError, match="not whole"):
        jg.claims_needed(jg.glm("cost ~ a", book, "quasipoisson"))


@pytest.mark.parametrize("family", ["poisson", "quasipoisson", "nb2"])
def test_the_claims_needed_follow_the_fits_own_variance(book, family):
    fit = jg.glm("n ~ a", book, family)
    levels = book.groupby("a").n.agg(["sum", "mean"])
    variances = fit.dispersion * (1 + (fit.alpha or 0) * levels["mean"]) / levels["sum"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jg.FitWarning)  # of Schmitter's bound
        for data in (None, book):
            assert jg.claims_needed(fit, data).exact == approx(variances.max(), rel=1e-6)
        inflation = jg.claims_needed(fit, exact=False).bound / jg.claims_needed("n ~ a", book).bound
    assert inflation == approx(fit.dispersion * (1 + (fit.alpha or 0) * (fit.fitted**2).sum() / book.n.sum()))


def test_a_sandwich_with_nothing_to_measure_warns(book):
    fit = jg.glm("y ~ g", {"y": [1, 2, 6, 3, 2, 5], "g": list("aaabbb")})
    with pytest.warns(jg.FitWarning, match=r"`g\[b\]` is far too small"):
        fit.summary(cluster="g")
    with pytest.warns(jg.FitWarning, match=r"`a\[q\]`, `a\[r\]` is far too small"):
        jg.glm("n ~ a + x", book).vcov(cluster="a")
    with pytest.warns(jg.FitWarning, match="gives a row its own mean"):
        jg.glm("y ~ 0 + g", {"y": [1, 2, 6], "g": list("aab")}).vcov("HC0")


@pytest.mark.parametrize(
    "ask",
    [
        jg.bonus_malus,
        jg.buhlmann,
        jg.validate,
        lambda fit, rows: fit.predict(rows, posterior=rows),
        lambda fit, rows: jg.bonus_malus(fit.refit(rows)),
        lambda _, rows: jg.one_way(rows, "a", "n", "t"),
        lambda _, rows: jg.mean_variance(rows, "n", "t", "a"),
        lambda _, rows: jg.claims_needed("n ~ a", rows, exact=False),
    ],
)
def test_rows_that_are_left_out_are_counted_with_their_claims(panel, ask):
    fit = jg.glmm("n ~ a + (1 | policy)", panel, exposure="t", mixing="gamma")
    rows = panel.assign(a=panel.a.mask(panel.index == 7), n=np.where(panel.index == 7, 5, panel.n))
    with pytest.warns(jg.FitWarning, match="1 row with missing values, and with them 5 claims: `a`"):
        ask(fit, rows)
    with pytest.warns(jg.FitWarning, match="leaves out 1 row"):
        jg.buhlmann(fit, upcoming=rows)


def test_one_way_shows_claims_that_have_no_exposure():
    cover = portfolio("mccase")
    with pytest.warns(jg.FitWarning, match="0 with a claim in 4 rows"):
        table = jg.one_way(cover, "zon", "antskad", "duration")
    assert table.claims.tolist() == cover.groupby("zon").antskad.sum().tolist()
