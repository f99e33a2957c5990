import io
import json
import os
import subprocess
import sys

import pandas as pd
import pytest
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
    ],
)
def test_a_mistake_gives_one_line_and_no_file(run, arguments, message):
    code, out, err = run(*arguments)
    assert (code, out, err.count("\n"), os.listdir()) == (1, "", 1, ["panel.csv.gz"])
    assert message in err


@pytest.mark.parametrize("command", ["fit", "predict", "claims-needed"])
def test_help_has_an_example(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"example: jaxglm {command}" in capsys.readouterr().out
