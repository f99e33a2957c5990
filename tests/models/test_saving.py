import json
import pickle
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxglm as jg


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("n ~ a * b + ns(x, 3) + poly(age, 2) + offset(log(t))", {}),
        (
            "n ~ a:b + cut(age, c(0, 30, Inf)) + scale(x) + I(2 * x)",
            {"family": "nb2", "exposure": "t", "base": "largest"},
        ),
        ("I(n * (a != 'p')) ~ a + group(b, uv = c('u', 'v')) + bs(x, 4)", {"family": "nb1"}),
        (
            "cost ~ band + factor(day) + interaction(a, any) + pmin(age, top)",
            {"family": "tweedie", "power": 1.4, "env": {"top": 60}},
        ),
        ("any ~ 0 + factor(age %% 3 / 2)", {"family": "binomial", "link": "probit"}),
        ("n ~ 0 + offset(log(t))", {}),
    ],
)
def test_a_loaded_model_is_the_same_bit_for_bit(book, path, formula, options):
    frame = book.assign(band=pd.cut(book.x, 3), day=pd.to_datetime(book.age % 2, unit="D"))
    fit = jg.glm(formula, frame, **options)
    fit.save(path)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    loaded = jg.load(path)
    assert loaded.predict(frame, se=True).equals(fit.predict(frame, se=True))
    assert str(loaded.summary()) == str(fit.summary())
    assert loaded.vcov().equals(fit.vcov())
    np.testing.assert_allclose(loaded.refit(frame).coef, fit.coef, rtol=1e-6)


def test_files_hold_no_rows_and_open_in_a_new_process(motor, path):
    sizes = []
    for rows in (1_000, 100_000):
        fit = jg.glm("N ~ sex + ns(t, 1) + offset(log(t))", motor[:rows])
        fit.save(path)
        sizes.append(path.stat().st_size)
    assert sizes[1] < 1.1 * sizes[0]
    program = "import sys, jaxglm; print(jaxglm.load(sys.argv[1]).summary())"
    assert subprocess.check_output([sys.executable, "-c", program, path], text=True) == f"{fit.summary()}\n"


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.fitted,
        lambda fit: fit.residuals(),
        lambda fit: fit.vcov("HC0"),
        lambda fit: fit.predict(),
        jg.anova,
        jg.leverage,
    ],
)
def test_what_needs_the_rows_says_so(tiny, path, ask):
    jg.glm("y ~ g", tiny).save(path)
    with pytest.raises(jg.InputError, match="needs the training rows"):
        ask(jg.load(path))


def test_code_is_passed_in_again(tiny, path):
    family, env = jg.family(lambda y, mu: y * jnp.log(mu) - mu), {"half": lambda x: x / 2}
    fit = jg.glm("y ~ half(e)", tiny, family, env=env)
    fit.save(path)
    with pytest.raises(jg.InputError, match="`half`"):
        jg.load(path, family=family)
    with pytest.raises(jg.InputError, match="custom family"):
        jg.load(path, env=env)
    assert jg.load(path, env=env, family=family).predict(tiny).equals(fit.predict(tiny))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "cut off"),
        (lambda text: "y,g\n1,a\n", "not a saved jaxglm model"),
        (lambda text: "[1]", "not a saved jaxglm model"),
        (lambda text: text.replace('"version": 2', '"version": 99'), "newer"),
        (lambda text: text.replace('"nobs": 4', '"nobs": 5'), "damaged"),
    ],
)
def test_bad_files(tiny, path, damage, message):
    jg.glm("y ~ g", tiny).save(path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(jg.InputError, match=message):
        jg.load(path)


def test_a_failed_save_keeps_the_old_file(tiny, path, monkeypatch):
    path.write_text("old")

    def disk_full(_):
        raise OSError("no space")

    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(OSError, match="no space"):
        jg.glm("y ~ g", tiny).save(path)
    assert [item.read_text() for item in path.parent.iterdir()] == ["old"]


def test_a_pickled_fit_leaves_a_large_files_rows_behind(book, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxglm.data.files.sources.LARGE_PARQUET_CELLS", 0)
    book.to_parquet(tmp_path / "book.parquet")
    large = jg.glm("n ~ a + ns(x, 3)", tmp_path / "book.parquet")
    severity = jg.glm("cost / n ~ b", book, "gamma", weights="n")
    prices = jg.tariff(large, severity)
    table = prices.rate_table()
    copy = pickle.loads(pickle.dumps(prices))
    assert copy.rate_table().relativity.equals(table.relativity)
    assert str(copy.frequency) == str(large)
    assert copy.severity.fitted.equals(severity.fitted)
    with pytest.raises(jg.InputError, match="needs the training rows"):
        copy.frequency.residuals()
