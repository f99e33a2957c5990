import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx
from scipy import stats

import jaxglm as jg

MARKUP = "<img src=x onerror=document.title=1></table><script>document.title=2</script>$\\oops$"


def axes():
    return Figure().subplots()


def test_pictures_show_the_figures(book):
    fit = jg.glm("n ~ b + x", book, exposure="t")
    assert jg.plot.relativities(fit, "b", ax=axes()).lines[1].get_ydata() == approx(
        [1, *np.exp(fit.coef[1:4])]
    )
    assert jg.plot.actual_vs_expected(fit, "b", ax=axes()).lines[1].get_ydata() == approx(
        jg.one_way(book, "b", "n", "t").frequency.tolist()
    )
    assert jg.plot.lift(fit, ax=axes()).lines[0].get_ydata().mean() == approx(book.n.sum() / book.t.sum())
    assert jg.plot.rootogram(fit, ax=axes()).lines[0].get_ydata()[1] ** 2 == approx(
        stats.poisson.pmf(1, fit.fitted).sum(), rel=1e-4
    )
    assert jg.plot.qq(fit, ax=axes()).lines[1].get_ydata()[-1] == fit.residuals("quantile").max()
    assert len(jg.plot.mean_variance(book, "n", "t", "b", ax=axes()).collections[0].get_offsets()) == 4
    parts = jg.decompose(fit)
    assert sum(bar.get_width() for bar in jg.plot.decomposition(parts, ax=axes()).patches) == approx(1)
    assert jg.plot.r2_by_duration(parts, ax=axes()).lines[0].get_ydata()[-1] == approx(
        0.8 * parts.table.estimate["cid"]
    )
    assert len(jg.plot.variance_power(jg.variance_power(fit, 3), ax=axes()).lines[0].get_xdata()) == 3


def test_a_hundred_labels_do_not_overlap(motor):
    ax = jg.plot.relativities(jg.glm("N ~ g", motor.assign(g=[f"area {i % 100}" for i in range(len(motor))])))
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(boxes) == 100
    assert not any(first.overlaps(second) for first, second in zip(boxes, boxes[1:], strict=False))


def test_the_report_in_a_browser(book, tmp_path):
    browser = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or pytest.skip("Chromium is not installed")
    )
    frame, page = book.assign(**{"<b>": book.a.replace("q", MARKUP)}), tmp_path / "report.html"
    jg.report(jg.glm("n ~ `<b>` + b", frame, exposure="t"), page, title="<i>Tariff")
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync"
    )
    command = [
        browser,
        *flags.split(),
        f"--user-data-dir={tmp_path / 'profile'}",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]
    shown = subprocess.run(
        [*command, "--dump-dom", page.as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert "<title>&lt;i&gt;Tariff</title>" in shown
    assert "&lt;script&gt;" in shown
    assert not re.search('<script|<b>|<i>|Not shown|(src|href)="(?!data:|#)', shown)
    assert len(re.findall("<h2>", shown)) == 8


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("amount ~ a + x", "gamma"),
        ("any ~ a", "binomial"),
        ("n ~ 1", "nb2"),
        ("n ~ a + (1 | policy)", "poisson"),
    ],
)
def test_a_report_holds_what_applies(panel, tmp_path, formula, family):
    fit = (jg.glmm if "|" in formula else jg.glm)(formula, panel, family)
    jg.report(fit, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Gini" in page
    assert ("Overdispersion" in page) == (family == "nb2")
    assert ("needs a multiplicative model" in page) == (family == "binomial")
