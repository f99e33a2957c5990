"""The benchmark's portfolios and models."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

import jaxglm as jg

FACTORS = ("years", "zone", "car_age", "premium_class", "distance", "sex:age")
PAPER_ROWS = 439_283


@dataclass(frozen=True)
class Case:
    """`targets` maps a peer to how many times as fast jaxglm should be, or to None for no target."""

    title: str
    build: Callable[[], pd.DataFrame]
    targets: dict[str, float | None]
    factors: tuple[str, ...] = FACTORS
    numbers: tuple[str, ...] = ()
    response: str = "N"
    exposure: str | None = "t"
    options: dict = field(default_factory=dict)
    group: str | None = None
    compare_errors: bool = True

    @property
    def formula(self) -> str:
        extras = [f"offset(log({self.exposure}))"] * bool(self.exposure) + [f"(1 | {self.group})"] * bool(
            self.group
        )
        return f"{self.response} ~ {' + '.join([*self.factors, *self.numbers, *extras])}"


def motor(rows: int) -> pd.DataFrame:
    """With the crossed factor ready-made too, so that no peer pays for building it."""
    frame = jg.datasets.motor(rows, seed=1)
    cells = [f"{sex}{age}" for age in frame.age.cat.categories for sex in frame.sex.cat.categories]
    return frame.assign(
        sex_age=pd.Categorical.from_codes(frame.sex.cat.codes + 2 * frame.age.cat.codes, cells)
    )


def with_numbers() -> pd.DataFrame:
    generator = np.random.default_rng(2)
    return motor(1_000_000).assign(**{f"x{i}": generator.normal(size=1_000_000) for i in range(8)})


def with_postcode() -> pd.DataFrame:
    return motor(1_000_000).assign(
        postcode=pd.Categorical(np.random.default_rng(2).integers(0, 2000, 1_000_000))
    )


def as_text() -> pd.DataFrame:
    frame = motor(PAPER_ROWS)
    names = frame.select_dtypes("category").columns
    return frame.assign(
        **{name: frame[name].cat.rename_categories("c{:0>3}".format).astype(str) for name in names}
    )


def with_amounts() -> pd.DataFrame:
    frame, generator = motor(PAPER_ROWS), np.random.default_rng(2)
    return frame.assign(
        amount=generator.gamma(2, frame.rate * 1e4),
        overdispersed=generator.poisson(frame.t * frame.rate * generator.gamma(2, 0.5, PAPER_ROWS)),
    )


def fremtpl2() -> pd.DataFrame:
    frame = pd.read_csv(Path(os.environ["JAXGLM_SHARED"], "data", "fremtpl2freq.csv.gz"))
    frame = frame.assign(
        VehAge=pd.cut(frame.VehAge, [-1, 0, 10, 200]).cat.codes,
        DrivAge=pd.cut(frame.DrivAge, [17, 20, 25, 30, 40, 50, 70, 200]).cat.codes,
        BonusMalus=frame.BonusMalus.clip(upper=150).astype(float),
        Density=np.log(frame.Density),
    )
    return frame.astype(dict.fromkeys(FRENCH_FACTORS, "category"))


def panel(alpha: float) -> pd.DataFrame:
    generator, policies = np.random.default_rng(2), 25_000
    frame = motor(policies).loc[np.repeat(np.arange(policies), 5)].rename_axis("policy").reset_index()
    effect = np.exp(generator.normal(-0.25, 0.5**0.5, policies))[frame.policy]
    noise = generator.gamma(1 / alpha, alpha, len(frame)) if alpha else 1
    return frame.assign(
        x=generator.normal(size=len(frame)), N=generator.poisson(2 * frame.t * frame.rate * effect * noise)
    )


FRENCH_FACTORS = ("Area", "VehPower", "VehAge", "DrivAge", "VehBrand", "VehGas", "Region")
OTHERS = {"statsmodels": None, "pyfixest": None}
CASES = {
    "tariff": Case("439,283 rows", lambda: motor(PAPER_ROWS), {"glum": 4, **OTHERS}),
    "large": Case("5 million rows", lambda: motor(5_000_000), {"glum": 10}),
    "numeric": Case(
        "1 million rows, plus 8 numeric columns",
        with_numbers,
        {"glum": 5, "pyfixest": None},
        numbers=tuple(f"x{i}" for i in range(8)),
    ),
    "wide": Case(
        "1 million rows, plus a 2,000-level factor",
        with_postcode,
        {"glum": 10, "pyfixest": 1},
        (*FACTORS, "postcode"),
    ),
    "text": Case("439,283 rows with text columns", as_text, {"glum": 2}),
    "small": Case("1,000 rows", lambda: motor(1_000), {"glum": 1, "statsmodels": None}, compare_errors=False),
    "fremtpl2": Case(
        "freMTPL2, 678,013 rows",
        fremtpl2,
        {"glum": 3},
        FRENCH_FACTORS,
        ("BonusMalus", "Density"),
        "ClaimNb",
        "Exposure",
    ),
    "gamma": Case(
        "Gamma, 439,283 rows",
        with_amounts,
        {"glum": 2},
        response="amount",
        exposure=None,
        options={"family": "gamma"},
    ),
    "tweedie": Case(
        "Tweedie, power 1.5",
        with_amounts,
        {"glum": 2},
        response="cost",
        options={"family": "tweedie", "power": 1.5},
    ),
    "nb2-fixed": Case(
        "NB2, alpha 0.5",
        with_amounts,
        {"glum": 2},
        response="overdispersed",
        options={"family": "nb2", "alpha": 0.5},
    ),
    "nb2": Case(
        "NB2, alpha estimated",
        with_amounts,
        {"statsmodels": 20},
        response="overdispersed",
        options={"family": "nb2"},
    ),
    "poisson-normal": Case(
        "Poisson-normal, 25,000 policies of 5 years",
        lambda: panel(0),
        {"gpboost": 2},
        ("years", "distance"),
        ("x",),
        group="policy",
    ),
    "nb2-normal": Case(
        "NB2-normal, 25,000 policies of 5 years",
        lambda: panel(0.5),
        {"gpboost": 1},
        ("years", "distance"),
        ("x",),
        options={"family": "nb2"},
        group="policy",
    ),
}
