"""How often a Dask frame is run, how results line up with it, and what is left when its client closes."""

import contextlib
import itertools
import re
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from pytest import approx

import jaxglm as jg
from jaxglm.engine.matrix import table_sums
from tests.runtime.programs import run

pytestmark = pytest.mark.xdist_group("dask")
MEANS = {"a": 2.0, "b": 5.0}


def local_client():
    return Client(processes=False, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0")


@pytest.fixture(params=["client", "no client"])
def with_and_without_a_client(request):
    with local_client() if request.param == "client" else contextlib.nullcontext() as client:
        yield client


def piece(number):
    """Each level's counts lie one above and one below its mean."""
    return pd.DataFrame({"key": np.arange(4) + 4 * number, "g": list("abab"), "N": [1, 4, 3, 6]})


def portfolio():
    return pd.concat(map(piece, range(6)), ignore_index=True)


@pytest.mark.parametrize("scheduler", [None, "sync", "processes"])
def test_without_a_client_shared_work_runs_once(scheduler):
    calls = []

    def load(number):
        calls.append(number)
        return piece(number)

    claims = dd.from_map(load, range(20), meta=piece(0))
    policies = dd.from_pandas(pd.DataFrame({"key": range(80), "t": 2.0}), npartitions=20)
    with dask.config.set(scheduler=scheduler):
        fit = jg.glm("N ~ g", claims.merge(policies, on="key"), exposure="t")
    assert sorted(calls) == list(range(20))
    assert np.exp(fit.coef).tolist() == approx([1, 2.5])


_runs = itertools.count()


def in_another_order(number):
    """As after a shuffle: each run gives the same labels to other rows."""
    return piece(number).sample(frac=1, random_state=next(_runs), ignore_index=True)


FRAMES = {
    "known divisions": lambda: dd.from_pandas(portfolio().set_index("key"), npartitions=3),
    "unknown divisions": lambda: dd.from_pandas(portfolio(), npartitions=3).clear_divisions(),
    "repeated labels": lambda: dd.from_map(piece, range(6)),
    "an empty partition": lambda: dd.from_pandas(portfolio(), npartitions=3).query("key >= 8"),
    "a changing order": lambda: dd.from_map(in_another_order, range(6)),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_predictions_line_up_with_the_frame(with_and_without_a_client, kind):
    frame = FRAMES[kind]()
    fit = jg.glm("N ~ g", portfolio())
    predicted = fit.predict(frame)
    if frame.known_divisions and with_and_without_a_client is None:
        assert isinstance(predicted, pd.Series)
    else:
        assert predicted.divisions == frame.divisions
    gaps = (frame.N - predicted).compute()
    assert gaps.index.equals(frame.compute().index)
    assert gaps.abs().tolist() == approx([1] * len(frame))
    frame["mean"] = predicted
    frame["lower"] = fit.predict(frame, se=True).lower
    priced = frame.compute()
    assert priced["mean"].tolist() == approx(priced.g.map(MEANS).tolist())
    assert (priced.lower < priced["mean"]).all()


def test_predictions_line_up_with_parquet_files(with_and_without_a_client, tmp_path):
    """Dask joins small files into one partition when only some columns are read."""
    dd.from_pandas(portfolio(), npartitions=6).to_parquet(tmp_path, write_index=False)
    frame = dd.read_parquet(tmp_path)
    gaps = frame.N - jg.glm("N ~ g", frame).predict(frame)
    assert gaps.compute().tolist() == approx([-1, -1, 1, 1] * 6)


@pytest.mark.parametrize("formula, gap", [("N ~ g", [1] * 4), ("N ~ 1", [0.5, 0.5, 2.5, 2.5])])
def test_predictions_line_up_with_a_merge(with_and_without_a_client, formula, gap):
    """A merge orders its rows as they arrive, so the frame and the predictions must share one run of it."""
    keys = dd.from_pandas(pd.DataFrame({"key": range(80), "unused": 0}), npartitions=20)
    frame = dd.from_map(in_another_order, range(20)).merge(keys, on="key")
    gaps = frame.N - jg.glm(formula, frame).predict(frame)
    assert sorted(gaps.abs().compute()) == approx(sorted(gap * 20))


def test_fitted_values_line_up_with_the_frame(with_and_without_a_client):
    frame = FRAMES["known divisions"]()
    fit = jg.glm("N ~ g", frame)
    for means in (fit.fitted, fit.predict()):
        assert (frame.N - means).compute().tolist() == approx([-1, -1, 1, 1] * 6)


def test_a_new_level_is_refused_before_anything_is_lazy(with_and_without_a_client):
    with pytest.raises(jg.InputError, match="'c'"):
        jg.glm("N ~ g", portfolio()).predict(dd.from_pandas(portfolio().assign(g="c"), npartitions=2))


def test_after_the_client_has_closed():
    frame = FRAMES["known divisions"]()
    with local_client():
        fit = jg.glm("N ~ g", frame)
        predicted = fit.predict(frame)
    questions = [
        lambda: fit.fitted,
        fit.predict,
        fit.residuals,
        lambda: fit.vcov("HC0"),
        lambda: fit.update(". ~ 1"),
        lambda: fit.update(family="gamma"),
        lambda: jg.anova(fit),
        lambda: jg.validate(fit),
    ]
    for ask in questions:
        with pytest.raises(jg.InputError, match="client has closed"):
            ask()
    with local_client(), pytest.raises(jg.InputError, match="client has closed"):
        fit.residuals()
    assert predicted.compute().tolist() == approx([2, 5] * 12)
    assert fit.refit(frame).fitted.tolist() == approx([2, 5] * 12)


def test_after_the_cluster_has_dropped_the_rows():
    with local_client() as client:
        fit = jg.glm("N ~ g", FRAMES["known divisions"]())
        client.restart(wait_for_workers=False)
        with pytest.raises(jg.InputError, match="closed or restarted"):
            fit.residuals()


def test_a_worker_with_an_accelerator_takes_the_product_kernel(monkeypatch):
    kinds = set()
    add_products = table_sums.add_products

    def recording(table, rows, first, *rest):
        kinds.add(type(first).__name__)
        return add_products(table, rows, first, *rest)

    monkeypatch.setattr("jaxglm.engine.matrix.placement.prefers_products", lambda device: True)
    monkeypatch.setattr(table_sums, "add_products", recording)
    with local_client():
        fit = jg.glm("N ~ g", FRAMES["known divisions"]())
    assert kinds == {"Expansion"}
    assert np.exp(fit.coef).tolist() == approx([2, 2.5])


def test_the_manuals_cluster_listens_on_loopback_alone():
    manual = Path(__file__).parents[2].joinpath("docs/large-portfolios.md").read_text(encoding="utf-8")
    (client,) = re.findall(r"with (Client\(.*\)):", manual)
    program = f"""
import json, psutil
from distributed import Client
with {client}:
    sockets = psutil.Process().net_connections("inet")
    print(json.dumps([socket.laddr.ip for socket in sockets if socket.status == psutil.CONN_LISTEN]))
"""
    assert set(run(program)) == {"127.0.0.1"}
