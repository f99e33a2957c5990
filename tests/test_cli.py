import csv
import datetime
import io
import json
import math
import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from decimal import Decimal
from pathlib import Path

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from pytest import approx

import jaxglm as jg
from jaxglm.cli import main

BUS = "claims ~ zone + bus_age + offset(log(duration))"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, panel):
    monkeypatch.chdir(tmp_path)
    panel.assign(note="=1+1").to_csv("panel.csv.gz", index=False)
    return lambda *arguments: (main(arguments), *capsys.readouterr())


def test_the_program_fits_and_fills_its_cache(tmp_path):
    environment = {**os.environ, "JAXGLM_NO_CACHE": "", "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    done = subprocess.run(
        [sys.executable, "-m", "jaxglm", "fit", BUS, "bus"], capture_output=True, text=True, env=environment
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, f"{jg.glm(BUS, jg.datasets.bus())}\n", "")
    assert list((tmp_path / "cache").iterdir())


def test_fit_save_and_predict(run, panel):
    code, out, _ = run(
        "fit",
        "n ~ a + (1 | policy)",
        "panel.csv.gz",
        "--exposure",
        "t",
        "--base",
        "a=r",
        "--json",
        "--save",
        "m.json",
        "--posterior",
        "--report",
        "r.html",
    )
    fit = jg.glmm("n ~ a + (1 | policy)", panel, exposure="t", base={"a": "r"})
    assert code == 0 < os.path.getsize("r.html")
    assert json.loads(out)["coef"] == approx(fit.coef.to_dict())
    table = pd.read_csv(
        io.StringIO(run("predict", "m.json", "panel.csv.gz", "--posterior", "--keep", "note")[1])
    )
    assert table.prediction.tolist() == approx(fit.predict(posterior=True).tolist())
    assert table.note[0] == "'=1+1"
    assert run("predict", "m.json", "panel.csv.gz", "--se", "-o", "out.csv") == (0, "", "")
    assert pd.read_csv("out.csv").se.tolist() == approx(fit.predict(se=True).se.tolist())


def test_a_saved_tariff_gives_its_prices_as_csv_and_as_sql(run, panel):
    fit = jg.glm("n ~ a", panel, exposure="t")
    jg.tariff(fit).adjust({"a": {"r": 3.0}}).save("tariff.json")
    rates = panel.groupby("a").n.sum() / panel.groupby("a").t.sum()
    rates["r"] = 3 * rates.iloc[0]
    expected = approx((panel.t * rates[panel.a].to_numpy()).tolist())
    printed = run("predict", "tariff.json", "panel.csv.gz")[1]
    assert pd.read_csv(io.StringIO(printed)).prediction.tolist() == expected
    query = run("sql", "tariff.json", "--schema", "main", "--table", "book", "--name", "price")[1]
    with closing(sqlite3.connect(":memory:")) as database:
        panel.to_sql("book", database)
        assert pd.read_sql(query, database).price.tolist() == expected
    fit.save("model.json")
    with closing(sqlite3.connect(":memory:")) as database:
        panel.to_sql("policies", database)
        priced = pd.read_sql(run("sql", "model.json")[1], database)
    means = panel.groupby("a").n.transform("sum") / panel.groupby("a").t.transform("sum") * panel.t
    assert priced.prediction.tolist() == approx(means.tolist())
    code, _, message = run("fit", "n ~ a", "panel.csv.gz", "--start", "tariff.json")
    assert code == 1
    assert "start" in message


def test_claims_needed(run):
    expected = jg.claims_needed(BUS, jg.datasets.bus(), 0.2, excuse={"zone": 7})
    assert (
        json.loads(run("claims-needed", BUS, "bus", "--tolerance", "0.2", "--excuse", "zone=7", "--json")[1])[
            "claims"
        ]
        == expected.claims
    )


def test_warnings_go_to_standard_error(run):
    code, out, err = run("fit", "I(n * (a != 'q')) ~ a", "panel.csv.gz", "--json")
    assert (code, json.loads(out)["coef"]["a[q]"]) == (0, None)
    assert err.startswith("jaxglm: warning: There are no claims")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "n ~ a +", "panel.csv.gz"], "character 8"),
        (["fit", "n ~ aeg", "panel.csv.gz", "--save", "m.json"], "Did you mean `age`"),
        (["fit", "n ~ a", "panel.csv"], "Did you mean `panel.csv.gz`"),
        (["fit", "n ~ a", "panel.csv.gz", "--save", "panel.csv.gz"], "overwritten"),
        (
            ["fit", "n ~ a", "panel.csv.gz", "--save", "m.json", "--report", "no/r.html"],
            "folder does not exist",
        ),
        (["fit", "n ~ a", "panel.csv.gz", "--mixing", "gamma"], "(1 | group)"),
        (["predict", "panel.csv.gz", "bus", "-o", "out.csv"], "not a saved jaxglm model"),
        (["predict", "absent.json", "bus", "-o", "out.xls"], "End it in .csv"),
        (["predict", "absent.json", "bus", "-o", "out.parquet.gz"], "End it in .csv"),
    ],
)
def test_a_mistake_gives_one_line_and_no_file(run, arguments, message):
    code, out, err = run(*arguments)
    assert (code, out, err.count("\n"), os.listdir()) == (1, "", 1, ["panel.csv.gz"])
    assert message in err


@pytest.mark.parametrize("command", ["fit", "predict", "claims-needed", "tariff", "impact", "sql"])
def test_help_has_an_example(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"example: jaxglm {command}" in capsys.readouterr().out


KEYS = {
    "id": ["1001", "", "100000000000000001", "7"],
    "rate": ["1.10", "2.50", "1e3", "-1"],
    "code": ["0950", "NA", " 12 ", "TRUE"],
    "town": ["Łódź", "a,b", "two\nlines", 'say "x"'],
}
KEEP = [word for name in KEYS for word in ("--keep", name)]
PREDICTED = [2, 5, 2, 5]


@pytest.fixture
def scoring(run):
    """`m.json` predicts 2 in zone a and 5 in b."""
    jg.glm("n ~ zone", {"n": [1, 3, 4, 6], "zone": list("aabb")}).save("m.json")
    with open("new.csv", "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([[*KEYS, "zone"], *zip(*KEYS.values(), "abab", strict=True)])
    return lambda file, *arguments: run("predict", "m.json", file, *arguments)


@pytest.mark.parametrize("ending", ["csv", "tsv", "csv.gz", "TSV.bz2", "csv.xz", "txt", "xlsx", "parquet"])
def test_kept_columns_join_back_in_every_format(scoring, ending):
    path = f"p.{ending}"
    assert scoring("new.csv", *KEEP, "-o", path) == (0, "", "")
    if ending == "xlsx":
        titles, *rows = openpyxl.load_workbook(path).active.values
        table = pd.DataFrame(rows, columns=titles)
    elif ending == "parquet":
        table = pd.read_parquet(path)
    else:
        table = pd.read_csv(path, sep="\t" if "tsv" in ending.lower() else ",", dtype=str, na_filter=False)
    assert table[list(KEYS)].fillna("").to_dict("list") == KEYS
    assert table.prediction.astype(float).tolist() == approx(PREDICTED)


def test_kept_columns_of_parquet_keep_their_values(scoring):
    keys = {
        "id": [10**17 + 1, None, 1001, 7],
        "rate": [Decimal("1.15"), Decimal("2.57"), None, Decimal("-0.07")],
        "day": [datetime.date(2024, 7, 20), datetime.date(9999, 12, 31), None, None],
    }
    parquet.write_table(pa.table(keys | {"zone": list("abab")}), "new.parquet")
    out = scoring("new.parquet", "--keep", "id", "--keep", "rate", "--keep", "day")[1]
    assert [line.rpartition(",")[0] for line in out.splitlines()] == [
        "id,rate,day",
        "100000000000000001,1.15,2024-07-20",
        ",2.57,9999-12-31",
        "1001,,",
        "7,-0.07,",
    ]


def test_kept_columns_of_a_workbook_keep_their_values(scoring):
    book = openpyxl.Workbook()
    for row in [("id", "code", "zone"), (1001, "0950", "a"), (None, "NA", "b"), (7, "1.10", "a")]:
        book.active.append(row)
    book.save("new.xlsx")
    out = scoring("new.xlsx", "--keep", "id", "--keep", "code")[1]
    assert [line.rpartition(",")[0] for line in out.splitlines()] == ["id,code", "1001,0950", ",NA", "7,1.10"]


def test_redirected_output_is_utf8_on_any_system(scoring, monkeypatch):
    windows = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", newline="\r\n")
    monkeypatch.setattr(sys, "stdout", windows)
    assert scoring("new.csv", "--keep", "town")[0] == 0
    assert windows.buffer.getvalue().startswith("town,prediction\nŁódź,".encode())


@pytest.mark.parametrize(("flag", "late"), [("--dayfirst", 2), ("--monthfirst", 5)])
def test_a_flag_settles_day_and_month(run, flag, late):
    Path("dates.csv").write_text("n,start\n2,01/07/2024\n5,07/01/2024\n")
    formula = "n ~ I(start >= '2024-06-01')"
    coefficients = json.loads(run("fit", formula, "dates.csv", flag, "--json")[1])["coef"]
    assert sum(coefficients.values()) == approx(math.log(late))


def test_a_lasso_with_every_option(run, panel):
    flags = "--strength 40,10,2,0 --l1-ratio 0.5 --rule 1se --folds 3 --group policy --free a --seed 7"
    code, out, _ = run("fit", "n ~ a + b", "panel.csv.gz", "--json", *flags.split())
    penalty = jg.lasso([40, 10, 2, 0], l1_ratio=0.5, rule="1se", folds=3, group="policy", free="a", seed=7)
    fit = jg.glm("n ~ a + b", panel, penalty=penalty)
    found = json.loads(out)
    assert code == 0
    assert (found["strength"], found["edf"]) == approx((fit.strength, fit.edf))
    assert found["path"]["cv_deviance"] == approx(fit.path.cv_deviance.tolist())
    assert set(found["se"].values()) == {None}


def test_constraints(run):
    Path("rows.csv").write_text("zone,n\n1,10\n2,30\n3,20\n4,80\n")
    fit = ("fit", "n ~ factor(zone)", "rows.csv", "--json")
    found = json.loads(run(*fit, "--monotone", "zone=increasing")[1])
    assert list(found["coef"].values()) == approx([math.log(value) for value in (10, 2.5, 2.5, 8)])
    assert (found["edf"], len(found["binds"])) == (approx(3), 1)
    found = json.loads(run(*fit, "--restrict", "zone[2]=1.5", "--restrict", "zone[4]=:4")[1])
    assert [found["coef"][f"zone[{level}]"] for level in (2, 4)] == approx([math.log(1.5), math.log(4)])
    found = json.loads(run("fit", "n ~ zone", "rows.csv", "--json", "--restrict", "zone=0.9:1.1")[1])
    assert found["coef"]["zone"] == approx(math.log(1.1))


@pytest.mark.parametrize("areas", [(1, 2, 3, 10), ("01", "02", "11", "12")])
def test_a_map_from_a_file(run, areas):
    a, b, c, d = areas
    rows = pd.DataFrame({"area": [a, b, d] * 2, "n": [3, 9, 30, 5, 12, 25]})
    rows.to_csv("rows.csv", index=False)
    neighbours = {a: [b], b: [a, c], c: [b, d], d: [c]}
    Path("map.json").write_text(json.dumps(neighbours))
    Path("map.csv").write_text(f"area,neighbour\n{a},{b}\n{b},{c}\n{d},{c}\n")
    formula = 'n ~ s(area, bs = "mrf", xt = list(nb = nb))'
    fit = jg.glm(formula, rows, env={"nb": neighbours})
    for given in ("map.json", "nb=map.csv"):
        found = json.loads(run("fit", formula, "rows.csv", "--neighbours", given, "--json")[1])
        assert found["coef"] == approx(fit.coef.to_dict())
        assert found["smooths"]["s(area)"]["edf"] == approx(fit.edf - 1)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--strength 1;2", "--strength takes a number"),
        ("--strength=-1", "0 or more"),
        ("--monotone zone", "COLUMN=increasing"),
        ("--monotone zone=increasing --monotone zone=decreasing", "two directions"),
        ("--restrict zone[2]=1:2:3", "COLUMN[LEVEL]=LIMITS"),
        ("--restrict zone[2]=1: --restrict zone[2]=:2", "names `zone` twice"),
        ("--restrict zone[9]=1", "which `zone` lacks"),
        ("--neighbours panel.csv.gz", "two columns"),
        ("--neighbours list.json", "each area's neighbours"),
        ("--neighbours list.json --save list.json", "would be overwritten"),
    ],
)
def test_mistakes_in_the_flags_of_penalties(run, flags, message):
    Path("list.json").write_text("[1, 2]")
    code, out, error = run("fit", BUS, "bus", *flags.split())
    assert (code, out) == (1, "")
    assert message in error
