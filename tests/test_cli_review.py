"""`jaxglm tariff` and `jaxglm impact`.

With one factor, each level's premium is its own cost over exposure.
"""

import io
import os
import shlex
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxglm as jg
from jaxglm.cli import main

FREQUENCY = 'tariff "N ~ zone" book.csv --exposure t'
BOTH = f'{FREQUENCY} --severity "cost / N ~ zone"'
CURRENT = {"a": 400.0, "b": 500.0, "c": 600.0}
YEAR_IN_EACH_ZONE = {"zone": list("abc"), "t": [1, 1, 1], "sex": list("FFF")}


@pytest.fixture
def book(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"policy": [f"{number:04}" for number in range(600)]})
    rows["zone"] = random.choice(list("abc"), len(rows))
    rows["sex"] = random.choice(list("FM"), len(rows))
    rows["t"] = random.choice([0.5, 1], len(rows))
    rows["N"] = random.poisson(rows.t * rows.zone.map({"a": 0.3, "b": 0.5, "c": 0.8}))
    rows["cost"] = rows.N * random.integers(500, 1500, len(rows))
    rows["charged"] = rows.t * rows.zone.map(CURRENT)
    rows.to_csv("book.csv", index=False)
    Path("current.csv").write_text(
        "term,level,relativity\nbase premium,,400\nzone,a,1\nzone,b,1.25\nzone,c,1.5\n"
    )
    return rows


@pytest.fixture
def run(book, capsys):
    def command(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return command


def burning_cost(rows):
    sums = rows.groupby("zone")[["cost", "t"]].sum()
    return (sums.cost / sums.t).tolist()


def saved_rates(path="t.json"):
    return jg.load(path).predict(YEAR_IN_EACH_ZONE).tolist()


def test_one_command_writes_the_tariff_its_workbook_and_its_report(run, book):
    status, out, err = run(f"{BOTH} --current current.csv --cap -10% 15% -o review")
    assert (status, err) == (0, "")
    assert sorted(os.listdir("review")) == ["rates.xlsx", "report.html", "tariff.json"]
    assert saved_rates("review/tariff.json") == approx(burning_cost(book))
    priced = pd.read_csv(io.StringIO(run("predict review/rates.xlsx book.csv")[1]))
    assert priced.prediction.groupby(book.zone).sum().tolist() == approx(
        book.groupby("zone").cost.sum().tolist()
    )
    assert f"Old premium: {book.charged.sum():.0f}" in out.replace(",", "")
    assert "-10% to +15%" in out
    assert f"{book.charged.sum():,.0f}" in Path("review/report.html").read_text(encoding="utf-8")


def test_held_out_rows_are_not_fitted_and_a_subset_applies_to_both_sides(run, book):
    status, out, _ = run(f"{BOTH} --subset \"sex == 'F'\" --holdout 25% --seed 3 --save t.json")
    train, test = jg.split(book[book.sex == "F"], 0.25, 3)
    assert status == 0
    assert saved_rates() == approx(burning_cost(train))
    assert f"Rows:     {len(test)}\nActual:   {test.cost.sum()}" in out
    assert f"fitted to {len(train)} rows" in " ".join(jg.load("t.json").notes)


def test_an_empty_cost_without_a_claim_is_zero(run, book):
    book.assign(cost=book.cost.where(book.N > 0)).to_csv("book.csv", index=False)
    status, out, err = run(f"{BOTH} --holdout 0.5")
    assert (status, err) == (0, "")
    assert "Rows:     300\n" in out


@pytest.mark.parametrize(
    "model", ['"cost / t ~ zone" --weights t', '"cost ~ zone + offset(log(t))"', '"cost ~ zone" --exposure t']
)
def test_a_typed_tariff_takes_the_exposure_of_the_model(run, book, model):
    flags = "--family quasipoisson --current current.csv --rebalance current --save t.json"
    assert run(f"tariff {model} book.csv {flags}")[::2] == (0, "")
    assert saved_rates() == approx(np.array(burning_cost(book)) * book.charged.sum() / book.cost.sum())


@pytest.mark.parametrize("total", ["charged", "1000", "current --current charged"])
def test_rebalancing_comes_after_rounding_and_takes_every_row(run, book, total):
    assert run(f"{BOTH} --holdout 20% --digits 1 --rebalance {total} --save t.json")[0] == 0
    prices = jg.load("t.json")
    assert prices.predict(book).sum() == approx(1000 if total == "1000" else book.charged.sum())
    assert prices.relativities.relativity.tolist() == approx(prices.relativities.relativity.round(1).tolist())


def test_impact_says_when_a_typed_tariff_lacks_its_exposure(run):
    assert "Name one with --exposure" in run("impact charged current.csv book.csv")[2]
    assert run("impact charged current.csv book.csv --exposure t")[2] == ""


def test_an_exported_tariff_keeps_its_own_exposure(run, book):
    book.assign(months=12 * book.t).to_csv("book.csv", index=False)
    run('tariff "N ~ zone" book.csv --exposure months --rates monthly.csv')
    assert run(f"{FREQUENCY} --current monthly.csv --rebalance current --save t.json")[0] == 0
    assert jg.load("t.json").predict(book).sum() == approx(book.N.sum())


@pytest.mark.parametrize(
    "model", ['"cost ~ zone" --family quasipoisson', '"N ~ zone" --severity "cost / N ~ 1"']
)
def test_a_strong_lasso_keeps_the_current_relativities(run, book, model):
    flags = "--current current.csv --prior --strength 1e9 --save t.json"
    assert run(f"tariff {model} book.csv --exposure t {flags}")[0] == 0
    assert saved_rates() == approx(np.array(list(CURRENT.values())) * book.cost.sum() / book.charged.sum())


def test_each_fit_takes_the_bases_of_its_own_factors(run):
    assert run(f'{FREQUENCY} --severity "cost / N ~ sex" --base zone=b --base sex=M --save t.json')[0] == 0
    relativities = jg.load("t.json").relativities.relativity
    assert relativities[relativities == 1].index.tolist() == [("zone", "b"), ("sex", "M")]


@pytest.fixture
def claims(book):
    each = book.loc[book.index.repeat(book.N)]
    lines = pd.DataFrame({"policy": [*each.policy, "9999"], "paid": [*(each.cost / each.N), 1234]})
    lines.to_csv("claims.csv", index=False)
    book.drop(columns=["N", "cost"]).to_csv("book.csv", index=False)
    return lines


@pytest.mark.parametrize(("key", "flags"), [("policy", ""), ("number", "--key policy=number")])
def test_claims_are_summed_onto_their_policies(run, book, claims, key, flags):
    claims.rename(columns={"policy": key}).to_csv("claims.csv", index=False)
    status, _, err = run(f"{BOTH} --claims claims.csv {flags} --save t.json")
    assert status == 0
    assert saved_rates() == approx(burning_cost(book))
    assert f"1 claim of {len(claims)}" in err
    assert "1,234" in jg.load("t.json").notes[0]


def test_claims_that_would_be_miscounted_are_refused(run, book, claims):
    command = f"{BOTH} --claims claims.csv"
    claims.assign(paid=claims.paid.shift()).to_csv("claims.csv", index=False)
    assert "`paid` is missing" in run(command)[2]
    claims.assign(reserve=1).to_csv("claims.csv", index=False)
    assert "--amount" in run(command)[2]
    pd.concat([book, book[7:8]]).drop(columns=["N", "cost"]).to_csv("book.csv", index=False)
    assert "0007 is on several rows" in run(f"{command} --amount paid")[2]


@pytest.mark.parametrize("cap", ["-10% 15%", "-0.1 .15"])
def test_impact_writes_each_rows_capped_premium(run, cap):
    Path("three.csv").write_text("id,new,old\n01,70,100\n02,100,100\n03,130,100\n")
    status, out, _ = run(f"impact new old three.csv --cap {cap} --keep id --by id -o rows.csv")
    rows = pd.read_csv("rows.csv", dtype={"id": str})
    assert (status, rows.id.tolist()) == (0, ["01", "02", "03"])
    assert rows.premium.tolist() == approx([90, 95, 115])
    assert rows.change.tolist() == approx([-0.1, -0.05, 0.15])
    assert "By id" in out


@pytest.mark.parametrize("old", ["charged", "current.csv --exposure t"])
def test_the_query_of_impact_gives_the_capped_premiums(run, book, old):
    run(f"{BOTH} --save t.json")
    assert run(f"impact t.json {old} book.csv --cap none 20% --sql q.sql --table book -o rows.csv")[0] == 0
    with closing(sqlite3.connect(":memory:")) as database:
        book.to_sql("book", database)
        premiums = pd.read_sql(Path("q.sql").read_text(), database).premium
    assert premiums.tolist() == approx(pd.read_csv("rows.csv").premium.tolist())
    assert premiums.sum() == approx(book.cost.sum())
    assert (premiums / book.charged).max() == approx(1.2)


def test_a_typed_tariff_gives_its_prices_as_csv_and_as_sql(run, book):
    priced = pd.read_csv(io.StringIO(run("predict current.csv book.csv --exposure t")[1]))
    assert priced.prediction.tolist() == approx(book.charged.tolist())
    with closing(sqlite3.connect(":memory:")) as database:
        book.to_sql("policies", database)
        priced = pd.read_sql(run("sql current.csv --exposure t")[1], database)
    assert priced.premium.tolist() == approx(book.charged.tolist())


def test_a_failure_in_the_last_file_leaves_the_others_as_they_were(run, monkeypatch):
    def full_disk(*arguments, **options):
        raise OSError("No space left on device")

    monkeypatch.setattr(jg, "report", full_disk)
    Path("t.json").write_text("old")
    assert run(f"{FREQUENCY} --save t.json -o review")[0] == 1
    assert Path("t.json").read_text() == "old"
    assert sorted(os.listdir()) == ["book.csv", "current.csv", "t.json"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{BOTH} --current current.csv --rates current.csv", "overwritten"),
        (f"{BOTH} --save same.csv --rates same.csv", "overwritten"),
        (f"{BOTH} -o book.csv", "takes a folder"),
        (f"{BOTH} -o review --rates rates.xls", ".xlsx or .csv"),
        (f"{BOTH} -o review --current chraged", "Did you mean `charged`"),
        (f"{BOTH} --cap -10% 15%", "--current"),
        (f"{BOTH} --current charged --cap -10 15", "as 15% or as 0.15"),
        (f"{BOTH} -o review --current charged --loading 2 --cap -10% 15%", "cannot be met"),
        (f"{BOTH} --current current.csv --prior", "would do so again"),
        (f"{FREQUENCY} --current charged --prior", "only a column"),
        (f'{FREQUENCY} --severity "cost ~ zone"', "average claim"),
        (f"{FREQUENCY} --claims current.csv", "which the policies have"),
        (f"{FREQUENCY} --rebalance current", "--current"),
        ("impact charged current.csv book.csv -o current.csv", "overwritten"),
        ("impact charged charged book.csv --by zoen -o rows.csv", "Did you mean `zone`"),
        ("sql t.json --exposure t", "has its own"),
    ],
)
def test_a_mistake_gives_one_line_and_no_file(run, line, message):
    status, out, err = run(line)
    assert status != 0
    assert (out, err.count("\n"), sorted(os.listdir())) == ("", 1, ["book.csv", "current.csv"])
    assert message in err
