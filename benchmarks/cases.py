"""The benchmark's portfolios and models."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from harness import shared_file

import jaxglm as jg

FACTORS = ("years", "zone", "car_age", "premium_class", "distance", "sex:age")
PAPER_ROWS = 439_283
FRENCH_ROWS = 678_013
FRENCH_FACTORS = ("Area", "VehPower", "VehAge", "DrivAge", "VehBrand", "VehGas", "Region")
YEARS = 5


@dataclass(frozen=True)
class Case:
    """`bases` are terms whose columns a peer is given ready-made. `slow_peers` run only when they are named.

    With `earlier`, the model is first fitted to that table, untimed, and the refit is timed.
    """

    title: str
    build: Callable[[int], pd.DataFrame]
    rows: int
    peers: tuple[str, ...] = ("glum",)
    factors: tuple[str, ...] = FACTORS
    numbers: tuple[str, ...] = ()
    bases: tuple[str, ...] = ()
    response: str = "N"
    exposure: str | None = "t"
    options: dict = field(default_factory=dict)
    group: str | None = None
    has_empty_levels: bool = False
    needs_shared: bool = False
    slow_peers: tuple[str, ...] = ()
    earlier: Callable[[int], pd.DataFrame] | None = None

    @property
    def family(self) -> str:
        return self.options.get("family", "poisson")

    @property
    def formula(self) -> str:
        terms = [*self.bases, *self.factors, *self.numbers]
        if self.exposure:
            terms.append(f"offset(log({self.exposure}))")
        if self.group:
            terms.append(f"(1 | {self.group})")
        return f"{self.response} ~ {' + '.join(terms)}"


def motor(rows: int, seed: int = 1) -> pd.DataFrame:
    """With the crossed factor ready-made too, so that no peer pays for building it."""
    frame = jg.datasets.motor(rows, seed=seed)
    cells = [f"{sex}{age}" for age in frame.age.cat.categories for sex in frame.sex.cat.categories]
    return frame.assign(
        sex_age=pd.Categorical.from_codes(frame.sex.cat.codes + 2 * frame.age.cat.codes, cells)
    )


def with_numbers(rows: int) -> pd.DataFrame:
    generator = np.random.default_rng(2)
    return motor(rows).assign(**{f"x{i}": generator.normal(size=rows) for i in range(8)})


def with_value(rows: int) -> pd.DataFrame:
    """No two values are the same, so the spline cannot be looked up in a table."""
    return motor(rows).assign(value=np.random.default_rng(2).lognormal(0, 0.5, rows))


def with_postcode(rows: int) -> pd.DataFrame:
    postcodes = np.random.default_rng(2).integers(0, rows // 500, rows)
    return motor(rows).assign(postcode=pd.Categorical(postcodes))


def as_text(rows: int) -> pd.DataFrame:
    frame = motor(rows)
    names = frame.select_dtypes("category").columns
    return frame.assign(
        **{name: frame[name].cat.rename_categories("c{:0>3}".format).astype(str) for name in names}
    )


def with_amounts(rows: int) -> pd.DataFrame:
    frame = motor(rows)
    generator = np.random.default_rng(2)
    return frame.assign(
        amount=generator.gamma(2, frame.rate * 1e4),
        overdispersed=generator.poisson(frame.t * frame.rate * generator.gamma(2, 0.5, rows)),
    )


def french(rows: int) -> pd.DataFrame:
    frame = pd.read_csv(shared_file("fremtpl2freq.csv.gz"), nrows=rows)
    return frame.astype(dict.fromkeys(("Area", "VehBrand", "VehGas", "Region"), "category"))


def french_in_bands(rows: int) -> pd.DataFrame:
    frame = french(rows)
    frame = frame.assign(
        VehAge=pd.cut(frame.VehAge, [-1, 0, 10, 200]).cat.codes,
        DrivAge=pd.cut(frame.DrivAge, [17, 20, 25, 30, 40, 50, 70, 200]).cat.codes,
        BonusMalus=frame.BonusMalus.clip(upper=150).astype(float),
        Density=np.log(frame.Density),
    )
    return frame.astype(dict.fromkeys(FRENCH_FACTORS, "category"))


def panel(rows: int) -> pd.DataFrame:
    """Policies of five years in 12 zones, with about 0.6 claims a row, overdispersed given the effect."""
    generator = np.random.default_rng(2)
    policies = rows // YEARS
    policy = np.repeat(np.arange(policies), YEARS)
    zone = generator.integers(0, 12, policies)[policy]
    x = generator.normal(size=len(policy))
    effect = generator.normal(0, 0.5**0.5, policies)[policy]
    mean = np.exp(np.linspace(-0.3, 0.3, 12)[zone] + 0.2 * x + effect)
    claims = generator.poisson(0.6 * mean / mean.mean() * generator.gamma(2, 0.5, len(policy)))
    return pd.DataFrame({"policy": policy, "zone": pd.Categorical(zone), "x": x, "N": claims})


_FRENCH = {"response": "ClaimNb", "exposure": "Exposure", "needs_shared": True}
_PANEL = {"peers": ("gpboost",), "factors": ("zone",), "numbers": ("x",), "exposure": None, "group": "policy"}
CASES = {
    "tariff": Case("Poisson tariff", motor, PAPER_ROWS, ("glum", "R", "statsmodels", "pyfixest")),
    "large": Case("Poisson tariff", motor, 5_000_000),
    "large-spline": Case("Tariff and a spline", with_value, 5_000_000, bases=("ns(value, 5)",)),
    "refit": Case("Refit of the tariff", motor, 5_000_000, earlier=lambda rows: motor(rows, seed=2)),
    "numeric": Case(
        "Tariff and 8 numeric columns",
        with_numbers,
        1_000_000,
        numbers=tuple(f"x{i}" for i in range(8)),
        slow_peers=("pyfixest",),
    ),
    "wide": Case(
        "Tariff and 2,000 postcodes", with_postcode, 1_000_000, ("glum", "pyfixest"), (*FACTORS, "postcode")
    ),
    "text": Case("Tariff from text columns", as_text, PAPER_ROWS),
    "small": Case("Poisson tariff", motor, 1_000, ("glum", "statsmodels"), has_empty_levels=True),
    "fremtpl2": Case(
        "freMTPL2 in bands",
        french_in_bands,
        FRENCH_ROWS,
        factors=FRENCH_FACTORS,
        numbers=("BonusMalus", "Density"),
        **_FRENCH,
    ),
    "fremtpl2-splines": Case(
        "freMTPL2 with three splines",
        french,
        FRENCH_ROWS,
        factors=("VehBrand", "VehGas", "Region"),
        bases=("ns(DrivAge, 10)", "ns(VehAge, 5)", "ns(log(Density), 5)", "log(BonusMalus)"),
        **_FRENCH,
    ),
    "gamma": Case(
        "Gamma", with_amounts, PAPER_ROWS, response="amount", exposure=None, options={"family": "gamma"}
    ),
    "tweedie": Case(
        "Tweedie, power given",
        with_amounts,
        PAPER_ROWS,
        response="cost",
        options={"family": "tweedie", "power": 1.5},
    ),
    "nb2-fixed": Case(
        "NB2, alpha given",
        with_amounts,
        PAPER_ROWS,
        response="overdispersed",
        options={"family": "nb2", "alpha": 0.5},
    ),
    "nb2": Case(
        "NB2, alpha estimated",
        with_amounts,
        PAPER_ROWS,
        peers=(),
        response="overdispersed",
        options={"family": "nb2"},
        slow_peers=("statsmodels",),
    ),
    "poisson-normal": Case("Poisson, random intercept", panel, 25_000 * YEARS, **_PANEL),
    "nb2-normal": Case("NB2, random intercept", panel, 25_000 * YEARS, options={"family": "nb2"}, **_PANEL),
}


def chosen(names: list[str]) -> list[str]:
    if unknown := set(names) - set(CASES):
        raise SystemExit(f"There is no case {min(unknown)}. Choose from {', '.join(CASES)}.")
    has_shared = bool(os.environ.get("JAXGLM_SHARED"))
    return names or [name for name, case in CASES.items() if has_shared or not case.needs_shared]
