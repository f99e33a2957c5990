"""`jaxglm check-device` tells a sound device from a faulty one."""

import jax
import numpy as np
import pytest

from jaxglm.cli import main
from jaxglm.output import device_check

ON_THE_CPU = ["check-device", "--device", "cpu:0", "--rows", "5000"]


def verdicts(printed):
    return [line.split("|")[-2].strip() for line in printed.splitlines() if line.startswith("| ")][1:]


@pytest.fixture(autouse=True)
def one_warm_call(monkeypatch):
    monkeypatch.setattr(device_check, "_WARM_CALLS", 1)


def test_the_cpu_agrees_with_itself(capsys):
    assert main(ON_THE_CPU) == 0
    printed, messages = capsys.readouterr()
    assert (verdicts(printed), messages) == (["yes"] * 6, "")
    assert f"jax {jax.__version__}" in printed


def test_a_device_that_errs_or_fails(capsys, monkeypatch):
    tariff = device_check.CHECKS[0]

    def erring(formula, table, family, device):
        return tariff.fitter(formula, table if device == "cpu" else table.assign(t=table.t * 1.0001), family)

    def failing(formula, table, family, device):
        if device != "cpu":
            raise jax.errors.JaxRuntimeError("INTERNAL: no kernel\nand more")
        return tariff.fitter(formula, table, family)

    checks = [tariff._replace(fitter=erring), tariff._replace(fitter=failing), tariff]
    monkeypatch.setattr(device_check, "CHECKS", checks)
    assert main(ON_THE_CPU) == 1
    printed, messages = capsys.readouterr()
    assert verdicts(printed) == ["NO", "NO: INTERNAL: no kernel", "yes"]
    assert "Not every fit on cpu:0 agrees" in messages


@pytest.mark.parametrize(
    ("found", "expected", "gap"),
    [
        (np.nan, 1.0, np.inf),
        (1.0, np.inf, np.inf),
        (np.nan, np.nan, 0),
        (202.0, 200.0, 0.01),
        (0.5, 0.0, 0.5),
    ],
)
def test_the_difference(found, expected, gap):
    assert device_check.difference(np.array([3.0, found]), np.array([3.0, expected])) == gap


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU")
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "JAX finds no GPU"),
        (["--device", "cpu:99"], "not available"),
        (["--rows", "10"], "at least 5,000"),
    ],
)
def test_what_cannot_be_checked(capsys, flags, message):
    assert main(["check-device", *flags]) == 1
    printed, messages = capsys.readouterr()
    assert not printed
    assert message in messages
