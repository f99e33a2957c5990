"""`zero_test` against its closed form, and against brute force with SciPy's distributions."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import jaxglm as jg


def design_of(frame):
    return pd.get_dummies(frame.a).assign(x=frame.x).to_numpy(float)


def test_a_poisson_fit_has_the_closed_form(book):
    fit = jg.glm("n ~ a + x", book, exposure="t")
    mean = fit.fitted.to_numpy()
    design = design_of(book)
    pull = design.T @ mean
    variance = np.expm1(mean).sum() - pull @ np.linalg.solve(design.T * mean @ design, pull)
    expected = ((book.n == 0) * np.exp(mean) - 1).sum() / np.sqrt(variance)
    test = jg.zero_test(fit)
    assert test.statistic == approx(expected, rel=1e-6)
    assert test.pvalue == approx(stats.norm.sf(expected), rel=1e-3)
    assert test.excess_zeros == approx((book.n == 0).sum() - np.exp(-mean).sum())


@pytest.mark.parametrize("case", ["nb2", "nb1", "boundary"])
def test_a_negative_binomial_allows_for_alpha(book, case):
    if case == "boundary":
        book = book.assign(n=np.random.default_rng(1).binomial(8, book.t / 8))
    fit = jg.glm("n ~ a + x", book, "nb1" if case == "nb1" else "nb2", exposure="t")
    assert (fit.alpha == 0) == (case == "boundary")
    mean = fit.fitted.to_numpy()
    counts = np.arange(80)[:, None]

    def density(shift, change):
        size = (mean * np.exp(shift) if case == "nb1" else 1) / (fit.alpha + change)
        return stats.nbinom.logpmf(counts, size, size / (size + mean * np.exp(shift)))

    if case == "boundary":
        chances = stats.poisson.pmf(counts, mean)
        by_eta = counts - mean
        by_alpha = (counts - mean) ** 2 - counts
    else:
        chances = np.exp(density(0, 0))
        by_eta = density(1e-5, 0) - density(-1e-5, 0)
        by_alpha = density(0, 1e-5) - density(0, -1e-5)
    by_chance = (counts == 0) / chances[0] - 1
    scores = np.stack([by_chance, by_alpha, *(by_eta * column for column in design_of(book).T)])
    inverse = np.linalg.inv(np.einsum("ikn,jkn,kn->ij", scores, scores, chances))
    total = scores[:, book.n, np.arange(len(book))].sum(axis=1)
    assert jg.zero_test(fit).statistic == approx(inverse[0] @ total / np.sqrt(inverse[0, 0]), abs=1e-4)


def test_weights_frequencies_and_files_agree(book, tmp_path):
    frame = book.assign(k=1 + book.policy % 3)
    repeated = frame.loc[frame.index.repeat(frame.k)]
    repeated.to_parquet(tmp_path / "rows.parquet")
    expected = jg.zero_test(jg.glm("n ~ a + x", tmp_path / "rows.parquet", "nb2", exposure="t")).statistic
    fit = jg.glm("n / t ~ a + x", frame, "nb2", weights="t", freq_weights="k")
    assert jg.zero_test(fit).statistic == approx(expected, abs=1e-5)


@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
def test_a_level_without_claims_tells_nothing(book):
    frame = book.assign(n=book.n * (book.a != "r"))
    whole, rest = (jg.glm("n ~ a + x", own, exposure="t") for own in (frame, frame[frame.a != "r"]))
    assert jg.zero_test(whole).statistic == approx(jg.zero_test(rest).statistic)


def test_other_fits_are_refused(book):
    with pytest.raises(jg.InputError, match=r"`zero_test` needs the poisson, .* family"):
        jg.zero_test(jg.glm("n ~ a + x", book, "quasipoisson"))
