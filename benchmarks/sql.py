"""Time the queries of `to_sql` for large terms in each database, and compare them with `predict`.

It needs the `test` extra and PostgreSQL's server, which it starts as the tests do.
"""

import runpy
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxglm as jg

databases = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "databases.py"))
ROWS = 200_000
POSTCODES = 40_000


def portfolio() -> pd.DataFrame:
    rng = np.random.default_rng(1)
    code = rng.permutation(np.arange(ROWS) % POSTCODES)
    rows = pd.DataFrame(
        {
            "code": code,
            "postcode": [f"P{number:05}" for number in code],
            "agent": code * 7 % 1000,
            "zone": rng.choice(list("abcdefgh"), ROWS),
            "age": rng.integers(18, 90, ROWS),
            "value": rng.integers(0, 2000, ROWS),
            "lon": rng.random(ROWS),
            "lat": rng.random(ROWS),
            "t": rng.uniform(0.5, 1, ROWS),
        }
    )
    risk = np.sin(4 * rows.lon) * np.cos(3 * rows.lat) + rng.normal(0, 0.3, POSTCODES)[code]
    return rows.assign(N=rng.poisson(rows.t * np.exp(risk)))


CASES = {
    "small": "zone + ns(age, 4) + cut(value, 20)",
    "text": "(1 | postcode)",
    "numbers": "(1 | code)",
    "cells": "(1 | agent:postcode)",
    "curve": "ns(value, 5)",
    "surface": "ns(lon, 4) * ns(lat, 4)",
}


def main() -> None:
    warnings.simplefilter("ignore", jg.FitWarning)
    rows = portfolio()
    print("| Case | Rows of rates | Database | Query, MB | Writing, s | Running, s | Error | In order |")
    for name in sys.argv[1:] or CASES:
        is_mixed = "|" in CASES[name]
        fit = (jg.glmm if is_mixed else jg.glm)(f"N ~ {CASES[name]}", rows, exposure="t")
        prices = jg.tariff(fit, posterior=is_mixed)
        expected = prices.predict(rows).to_numpy()
        size = len(prices.rate_table())
        for dialect in databases["DIALECTS"]:
            with databases["opened"](dialect) as database:
                database.load(rows.assign(id=np.arange(ROWS)))
                start = time.perf_counter()
                query = prices.to_sql(databases["TABLE"], dialect)
                written = time.perf_counter()
                found = database.connection.execute(f"SELECT id, premium FROM ({query}) AS q").fetchall()
                end = time.perf_counter()
            ids, premiums = np.array(found, float).T
            error = np.abs(premiums / expected[ids.astype(int)] - 1).max()
            print(
                f"| {name} | {size:,} | {dialect} | {len(query) / 1e6:.2f} | {written - start:.1f} | "
                f"{end - written:.1f} | {error:.0e} | {np.array_equal(ids, np.arange(ROWS))} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
