import numpy as np
import pandas as pd
import pytest

from tests import databases


@pytest.fixture(scope="session", params=databases.DIALECTS)
def database(request):
    with databases.opened(request.param) as opened:
        yield opened


@pytest.fixture
def priced(database):
    """`priced(tariff, policies)` gives the premiums of `to_sql`.

    A test that uses it runs in each database.
    """
    return database.priced


@pytest.fixture
def eight():
    """Zone a has 4 claims in 3 years, costing 430. Zone b has 7 in 3 years, costing 1,370."""
    rows = pd.DataFrame({"z": list("aabb") * 2, "t": [0.5, 1] * 4, "N": [1, 2, 1, 1, 0, 1, 2, 3]})
    return rows.assign(cost=rows.N * [100, 120, 200, 180, 0, 90, 210, 190])


@pytest.fixture(scope="session")
def policies():
    generator, n = np.random.default_rng(11), 4000
    frame = pd.DataFrame(
        {
            "zone": generator.choice(["north", "01", "=south", "O'Hara: west"], n),
            "cover": pd.Categorical(generator.choice([3, 1, 2], n), [3, 1, 2]),
            "garage": generator.random(n) < 0.4,
            "age": generator.integers(18, 90, n),
            "kw": generator.integers(30, 181, n),
            "insured": generator.lognormal(10, 1.1, n),
            "value": generator.uniform(0, 30_000, n).round(),
            "score": generator.normal(size=n),
            "start": pd.Timestamp("2024-01-01") + pd.to_timedelta(generator.integers(0, 365, n), unit="D"),
            "ncd": generator.choice([0.6, 0.8, 1.0], n),
            "inflation": generator.uniform(1, 1.3, n),
            "t": generator.uniform(0.2, 1, n),
        }
    )
    frame.loc[:2, "value"] = [0, 12_750, 12_790]
    risk = 0.3 * frame.garage + 0.2 * np.log(frame.insured / 2e4) + ((frame.age - 50) / 40) ** 2
    frame["N"] = generator.poisson(frame.t * frame.ncd * np.exp(risk + 0.2 * frame.score))
    frame["cost"] = generator.gamma(2 * frame.N, frame.inflation * frame.kw**0.4 * 50)
    frame["reported"] = frame.score.where(generator.random(n) > 0.1)
    return frame
