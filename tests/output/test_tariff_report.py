import os
import re
import shutil
import subprocess
import sys
from html import unescape

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from pytest import approx

import jaxglm as jg
from jaxglm.actuarial.tariff.pricing import Pricer
from jaxglm.actuarial.tariff.tariff import tariff_from_table
from jaxglm.output.pages.banding import Cut, band_names, band_of, round_cuts
from jaxglm.output.plot.review import draw_rates

MARKUP = "<img src=x onerror=document.title=1></table><script>document.title=2</script>$\\oops$'\""
CAP = (-0.1, 0.15)
AGES = "cut(age, c(17, 30, 60, Inf), right = FALSE)"


def portfolio(seed, size=3000):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "zone": random.choice(["0100", "0950", "2000"], size),
            "fuel": random.choice(["diesel", "petrol"], size),
            "age": random.integers(18, 80, size),
            "kw": random.uniform(40, 200, size),
            "start": pd.Timestamp("2020-01-01") + pd.to_timedelta(random.integers(0, 1095, size), "D"),
            "t": random.uniform(0.2, 1, size),
            "times": random.integers(0, 4, size),
        }
    )
    claims = random.poisson(rows.t * np.where(rows.zone == "0950", 0.8, 0.4) * (rows.kw / 100) ** 0.5)
    return rows.assign(
        N=claims, cost=claims * random.gamma(4, 250, size), old=rows.t * random.uniform(400, 750, size)
    )


@pytest.fixture(scope="module")
def train():
    return portfolio(1)


@pytest.fixture(scope="module")
def test():
    return portfolio(2)


@pytest.fixture(scope="module")
def priced_by(train):
    severity = jg.glm("cost / N ~ 1", train[train.N > 0], "gamma", weights="N")
    return lambda terms: jg.tariff(jg.glm(f"N ~ {terms}", train, exposure="t"), severity)


@pytest.fixture(scope="module")
def proposed(priced_by):
    return priced_by(f"zone + {AGES} + log(kw)")


@pytest.fixture(scope="module")
def current(priced_by):
    return priced_by("fuel + zone")


class Page:
    def __init__(self, path):
        self.html = path.read_text(encoding="utf-8")
        body = re.sub(r"</?(code|strong|a)\b[^>]*>", "", self.html.partition("</nav>")[2])
        self.text = unescape(" ".join(re.sub("<[^>]*>", " ", body).split()))

    def table(self, heading):
        """The first one below a heading, with its figures as numbers."""
        below = self.html[re.search(f"<h[23]>{re.escape(heading)}</h[23]>", self.html).end() :]
        rows = re.findall("<tr.*?</tr>", below.partition("</table>")[0], re.DOTALL)
        head, *body = [
            list(map(unescape, re.findall("<t[hd](?: [^>]*)?>(.*?)</t[hd]>", row))) for row in rows
        ]
        table = pd.DataFrame(body, columns=head).set_index(head[0])
        return table.map(lambda cell: float(re.sub("[,%<]", "", cell.replace("–", "nan"))))


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Most pages need no pictures, which take most of the time."""

    def written(prices, data, pictures=False, **options):
        with monkeypatch.context() as patch:
            if not pictures:
                patch.setitem(sys.modules, "matplotlib", None)
            jg.report(prices, tmp_path / "report.html", data, **options)
        return Page(tmp_path / "report.html")

    return written


def printed(values, decimals=2):
    return approx(np.asarray(values, float), abs=0.501 * 10**-decimals)


def test_a_review_worked_by_hand(write):
    rows = {"zone": list("aabb"), "t": [1, 1, 1, 1], "cost": [60, 80, 120, 140], "old": [100] * 4}
    prices = jg.tariff(jg.glm("cost ~ zone", rows, exposure="t"))
    # 70 and 130 are held at 90 and 110, which needs a factor of 110 / 130.
    page = write(prices, rows, current="old", actual="cost", cap=CAP)
    assert "Current premium 400.00 4 policies Proposed premium 400.00 0.0% in total" in page.text
    assert "2 policies would pay more, by 10.0% on average" in page.text
    assert "binds 2 policies (50.0%): it limits the cut of 2." in page.text
    assert "multiplied by 0.8462" in page.text
    assert page.table("zone").loc["b"].tolist() == [10, 130, 100, 130, 110, 100, 2]
    assert page.table("How the tariff did").Gini.tolist() == [0, 0.15, 0.15]


@pytest.mark.parametrize("freq_weights", [None, "times"])
def test_the_figures_are_those_of_impact_and_validate(write, train, test, current, freq_weights):
    fit = jg.glm(
        f"cost ~ zone + {AGES} + log(kw)", train, "quasipoisson", exposure="t", freq_weights=freq_weights
    )
    prices = jg.tariff(fit).adjust({"zone": {"2000": 1.1}})
    page = write(prices, test, current=current, actual="cost", cap=CAP)
    changes = jg.impact(prices, current, test, cap=CAP)
    checked = jg.validate(prices, test, "cost")
    for factor, grouping in {"zone": "zone", "fuel": "fuel", "age": AGES}.items():
        shown = page.table(factor).drop("All")
        by = changes.by(grouping)
        assert shown["Current"].to_numpy() == printed(by.old / by.exposure)
        assert shown["Proposed, after cap"].to_numpy() == printed(by.new / by.exposure)
        assert shown["Change after cap"].to_numpy() == printed(100 * by.change, 1)
        assert shown["Exposure"].to_numpy() == printed(by.exposure, 0)
        assert shown["Proposed, before cap"].to_numpy() == printed(checked.by(grouping).model_rate)
        assert shown["Actual"].to_numpy() == printed(checked.by(grouping).actual_rate)
    bands = page.table("Who pays more and who less").drop("All").dropna()
    occupied = changes.table[changes.table.rows > 0]
    assert bands.Policies.to_dict() == occupied.rows.to_dict()
    assert bands["Proposed, after cap"].to_numpy() == printed(occupied.new, 0)
    counts = test.times if freq_weights else pd.Series(1, test.index)
    rises, cuts = (counts[np.isclose(changes.change, limit, 0, 1e-12)].sum() for limit in CAP[::-1])
    assert f"it limits the rise of {rises:,} and the cut of {cuts:,}." in page.text
    scores = page.table("How the tariff did").loc["Proposed, before cap"]
    assert scores.Gini == round(checked.gini, 3)
    assert scores[["Actual", "Expected"]].to_numpy() == printed([checked.actual, checked.expected], 0)
    assert page.table("Lift").iloc[:, :2].to_numpy() == printed(checked.lift[["actual_rate", "model_rate"]])
    double = jg.double_lift(prices, current, test, "cost")
    assert page.table("Double lift").to_numpy() == printed(
        double[["actual", "b", "a"]].div(double.exposure, axis=0)
    )


def test_the_order_of_the_page_and_its_factors(write, proposed, current, test):
    page = write(proposed, test, current=current, actual="cost")
    assert re.findall("<h2>(.*?)</h2>", page.html) == [
        "Summary",
        "Warnings and notes",
        "Who pays more and who less",
        "How the tariff did",
        "Rating factors",
        "Relativities",
        "Coefficients",
    ]
    assert "It adds age and kw to the factors of the current tariff. It no longer rates by fuel." in page.text
    assert page.table("age").index.tolist() == ["18 to 29", "30 to 59", "60 to 79", "All"]
    assert page.table("kw").Exposure["over 50 to 60"] == round(test.t[test.kw.between(50, 60)].sum())
    assert page.table(AGES).Relativity.to_numpy() == printed(proposed.relativities.relativity[AGES], 3)
    assert page.table("The frequency fit").Estimate.to_numpy() == printed(proposed.frequency.coef, 4)
    assert " cap" not in page.text
    assert "matplotlib is not installed" in page.text and "<img" not in page.html


def test_each_tariff_prices_the_rows_once(write, proposed, current, test, monkeypatch):
    calls = []
    premiums = Pricer.premiums
    monkeypatch.setattr(Pricer, "premiums", lambda *arguments: calls.append(1) or premiums(*arguments))
    write(proposed, test, current=current, actual="cost", cap=CAP)
    assert len(calls) == 2
    write(proposed, test, actual="cost")
    assert len(calls) == 3


def test_a_page_says_what_it_was_not_given(write, proposed, test):
    page = write(proposed, test)
    assert f"Proposed premium {proposed.predict(test).sum():,.0f} 3,000 policies" in page.text
    assert "No current premiums were given" in page.text and "No actual results were given" in page.text
    assert page.table("zone").columns.tolist() == ["Proposed", "Exposure"]
    assert "The tariff was not checked" in write(proposed, test.assign(cost=np.nan), actual="cost").text


def test_rows_without_a_figure_are_counted(write, proposed, test):
    rows = test.copy()
    rows.loc[:4, "zone"] = "new"
    rows.loc[5:6, "age"] = np.nan
    rows.loc[10:12, "old"] = np.nan
    rows.loc[20, "old"] = 0
    rows.loc[30:33, "cost"] = np.nan
    rows.loc[40, ["t", "cost"]] = [0, 1234]
    page = write(proposed, rows, current="old", actual="cost", cap=CAP)
    for sentence in (
        "The total premiums leave out 11 policies.",
        "7 policies have no proposed premium",
        f"along with {rows.old[:7].sum():,.0f} of current premium",
        "3 policies have no current premium.",
        "1 policy has a current premium of 0.",
        "4 policies have no value of cost.",
        "1 policy has no exposure. The check against actual results leaves these out, along with 1,234",
    ):
        assert sentence in page.text
    assert page.table("zone")["Policies left out"][["new", "All"]].tolist() == [5, 11]
    assert page.table("age")["Policies left out"]["(missing)"] == 2
    with pytest.warns(jg.FitWarning):
        changes = jg.impact(proposed, "old", rows, cap=CAP, unseen="nan")
        checked = jg.validate(proposed, rows.drop(40), "cost", unseen="nan")
    assert f"Proposed premium {changes.table.new.sum():,.0f}" in page.text
    assert (
        f"was {checked.actual:,.0f}, and the proposed tariff, before the cap, "
        f"expected {checked.expected:,.0f}" in page.text
    )


def test_a_level_that_only_the_proposed_tariff_prices_has_its_rate(write, proposed, test):
    page = write(proposed, test.assign(old=test.old.where(test.zone != "0950")), current="old")
    own = test[test.zone == "0950"]
    shown = page.table("zone").loc["0950"]
    assert shown.Proposed == round(proposed.predict(own).sum() / own.t.sum(), 2)
    assert shown[["Current", "Change"]].isna().all()
    others = test[test.zone != "0950"]
    assert page.table("zone").Proposed["All"] == round(proposed.predict(others).sum() / others.t.sum(), 2)


def test_fitted_rows_are_not_passed_off_as_a_hold_out(write, proposed, train, test, tmp_path):
    proposed.save(tmp_path / "tariff.json")
    saved = jg.load(tmp_path / "tariff.json")
    shuffled = train.sample(frac=1, random_state=0).reset_index(drop=True)
    for prices, rows in ((saved, train), (proposed, shuffled), (proposed, train[:500])):
        assert "The tariff was fitted to these policies" in write(prices, rows, actual="cost").text
    both = pd.concat([train, test], ignore_index=True)
    assert "fitted to at least 3,000 of these 6,000 policies" in write(proposed, both, actual="cost").text
    for rows in (test, train.assign(N=test.N, cost=test.cost)):
        assert "was fitted to" not in write(proposed, rows, actual="cost").text


def test_every_warning_is_on_the_page(write, train, test):
    with pytest.warns(jg.FitWarning):
        fit = jg.glm("N ~ zone", train.assign(N=train.N * (train.zone != "2000")), exposure="t")
        prices = jg.tariff(fit).adjust(loading=1.05)
    page = write(prices, test)
    for sentence in (
        "The base premium was multiplied by 1.05.",
        "There are no claims on the rows singled out by zone[2000]",
        "The rate table has a relativity of 0 or infinity for zone 2000",
        f"{(test.zone == '2000').sum():,} policies have a proposed premium of 0",
    ):
        assert sentence in page.text.partition("Rating factors A rate")[0]


def test_a_lasso_is_reported_as_its_tariff(write, train, test):
    fit = jg.glm("N ~ zone + fuel", train, exposure="t", penalty=jg.lasso(50))
    page = write(fit, test, actual="N", current=jg.glm("N ~ fuel", train, link="sqrt"))
    assert page.table("The fit").to_dict() == {
        "Estimate": approx(fit.coef[fit.coef != 0].to_dict(), abs=1e-4)
    }
    assert "It has no standard errors" in page.text
    assert "Its rating factors cannot be listed" in page.text


def test_a_tariff_that_is_only_a_table(write, proposed, current, test):
    options = {"actual": "cost", "cap": CAP}
    tabled = [tariff_from_table(prices.rate_table()) for prices in (proposed, current)]
    rows = test[test.kw.between(41, 199)]
    page = write(tabled[0], rows, current=tabled[1], **options)
    fitted = write(proposed, rows, current=current, **options)
    for factor in ("zone", "age", "fuel"):
        assert page.table(factor).to_numpy() == approx(fitted.table(factor).to_numpy(), rel=2e-4, abs=0.11)
    assert "Coefficients" not in page.html


def test_a_prior_brings_its_factors(write, proposed, train, test):
    fit = jg.glm("cost ~ fuel", train, "quasipoisson", exposure="t", prior=proposed)
    page = write(fit, test, current=proposed)
    assert "It adds fuel to the factors of the current tariff. Current" in page.text
    assert "its coefficients are the changes" in page.text
    by_age = jg.impact(fit, proposed, test).by(AGES)
    assert page.table("age").Proposed[:-1].to_numpy() == printed(by_age.new / by_age.exposure)


def test_thousands_of_levels_stay_short(write, train):
    rows = train.assign(post=[f"P{row // 2}" for row in range(len(train))])
    prices = jg.tariff(jg.glmm("N ~ zone + (1 | post)", rows, exposure="t"), posterior=True)
    page = write(prices, rows, actual="N")
    shown = page.table("post").Exposure
    sizes = rows.groupby("post").t.sum()
    assert set(shown.index[:-2]) == set(sizes.nlargest(30).index)
    assert shown["(1,470 other levels)"] == round(sizes.nsmallest(1470).sum())
    assert len(page.html) < 30_000


def test_dates_and_codes_from_any_table(write, priced_by, test, tmp_path):
    prices = priced_by("zone + as.numeric(start) + cut(kw / age, c(0, 2, Inf))")
    options = {"current": priced_by("I(start > '2021-02-14')"), "actual": "cost"}
    page = write(prices, test, **options)
    starts = page.table("start").Exposure
    assert starts["2021-01-01 to 2021-02-14"] == round(
        test.t[test.start.between("2021-01-01", "2021-02-14")].sum()
    )
    assert starts.index[0] == "2020-01-01 to 2020-03-31"
    assert page.table("kw / age").Exposure["up to 2"] == round(test.t[test.kw / test.age <= 2].sum())
    test.to_csv(tmp_path / "policies.csv", index=False)
    for data in (tmp_path / "policies.csv", pl.from_pandas(test)):
        assert write(prices, data, **options).text == page.text


def test_bands_follow_both_tariffs_edges():
    values = np.array([1, 2, 2.5, 3, np.nan])
    cuts = [Cut(2, False), Cut(2, True), Cut(3, False)]
    assert band_of(values, cuts).tolist() == [0, 1, 2, 3, -1]
    assert band_names(values[:-1], cuts, "{:g}".format) == ["under 2", "2", "over 2 to under 3", "3 or more"]
    assert [cut.edge for cut in round_cuts(np.geomspace(1, 1500, 500))] == [
        2,
        5,
        10,
        20,
        50,
        100,
        200,
        500,
        1000,
    ]


def test_the_picture_of_a_factor():
    rates = pd.DataFrame(
        {"exposure": [3, 1], "proposed": [10.0, 20], "actual": [9.0, 900]}, ["$\\oops$", "b"]
    )
    ax = Figure().subplots()
    draw_rates(rates, {"actual": "Actual", "proposed": "Proposed"}, "", 2, ax=ax)
    ax.figure.draw_without_rendering()
    lines = {line.get_label(): line for line in ax.lines}
    assert lines["Proposed"].get_ydata().tolist() == [10, 20]
    assert lines["Actual, off the scale"].get_xdata().tolist() == [1]
    assert ax.get_ylim()[1] < 60
    assert [bar.get_height() for bar in ax.figure.axes[1].patches] == [3, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": None}, "needs the policies as `data`"),
        ({"cap": CAP}, "Give those as `current`"),
        ({"current": "old", "cap": 0.1}, "`cap` must be the least and the greatest"),
        ({"current": "old", "cap": (0.5, 0.6)}, "cannot be met"),
        ({"current": "charged"}, "no column `charged`"),
        ({"current": 3}, "`current` must be a tariff, a fit or a column"),
        ({"actual": "paid"}, "no column `paid`"),
        ({"data": {"zone": ["x"], "age": [30], "kw": [90], "t": [1]}}, "a price for none of these rows"),
    ],
)
def test_a_mistake_is_refused_and_nothing_is_written(proposed, test, tmp_path, options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.report(proposed, tmp_path / "report.html", **{"data": test, **options})
    assert not list(tmp_path.iterdir())


def test_the_page_in_a_browser(write, train, tmp_path):
    browser = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or pytest.skip("Chromium is not installed")
    )
    rows = train.assign(**{"<b>": train.zone.replace("0950", MARKUP), "<u>": train.cost})
    prices = jg.tariff(jg.glm("cost ~ `<b>`", rows, "quasipoisson", exposure="t")).adjust(
        {"<b>": {MARKUP: 2}}
    )
    page = write(prices, rows, pictures=True, current="old", actual="<u>", cap=CAP, title="<i>Tariff")
    assert MARKUP in page.table("&lt;b&gt;").index
    # The page runs no script, so one around it does the measuring, at the width of a phone.
    (tmp_path / "phone.html").write_text(
        '<iframe src="report.html" width="390" onload="'
        "const page = this.contentDocument, root = page.documentElement;"
        "document.body.textContent = [page.title, root.scrollWidth - root.clientWidth,"
        "[...page.images].filter(image => image.naturalWidth).length,"
        "page.querySelectorAll('script, b, i, u, [src=x]').length].join('|')\"></iframe>"
    )
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    )
    command = [
        browser,
        *flags.split(),
        f"--user-data-dir={tmp_path / 'profile'}",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]
    shown = subprocess.run(
        [*command, (tmp_path / "phone.html").as_uri()], capture_output=True, text=True, timeout=120
    )
    assert "&lt;i&gt;Tariff|0|4|0" in shown.stdout
    assert not re.search(r'(src|href)="(?!data:|#)|url\(', page.html)
