"""Write the saved models and tariffs of the installed jaxglm's format, with what they give.

    python tests/models/saved/make.py

Run it once, when a format is new. It adds what is absent and rewrites nothing.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import jaxglm as jg
from jaxglm.actuarial.tariff.saving import TARIFF_VERSION
from jaxglm.models.saving import VERSION

FITS = {
    "tariff": (
        "claims ~ zone + bus_age + offset(log(duration))",
        {"family": "quasipoisson", "base": "largest"},
    ),
    "splines": (
        "claims ~ group(zone, rest = c(1, 5, 7)) + ns(log(duration), 2) + cut(duration, c(0, limit, Inf))",
        {"family": "nb2", "exposure": "duration", "env": {"limit": 100}},
    ),
    "overdispersed": ("claims ~ bus_age", {"family": "nb2", "exposure": "duration"}),
    "severity": ("cost / claims ~ bus_age", {"family": "gamma", "weights": "claims"}),
    "random-effect": ("claims ~ bus_age + offset(log(duration)) + (1 | zone)", {}),
    "rate-with-offset": ("claims / duration ~ bus_age + offset(log(index))", {"weights": "duration"}),
    "indexed-severity": (
        "cost / claims ~ code + offset(log(index))",
        {"family": "gamma", "weights": "claims"},
    ),
    "total-severity": ("cost ~ code + offset(log(claims))", {"family": "gamma", "weights": "claims"}),
    "typed": (
        "claims ~ code + cut(share, c(0, 0.1, 1)) + I(start >= '2024-06-01') + log(seats)",
        {"exposure": "duration"},
    ),
}
PENALISED = {
    "smooth": (
        'claims ~ s(seats, k = 5) + te(index, share, k = 3, sp = c(1, 2)) + s(zone, bs = "re") '
        '+ s(code, bs = "mrf", xt = list(nb = nb), sp = 50)',
        {"exposure": "duration", "env": {"nb": {"01": ["02"], "02": ["01", "None"], "None": ["02"]}}},
    ),
    "lasso": (
        "claims ~ zone + bus_age + steps(seats)",
        {"exposure": "duration", "penalty": jg.lasso([40, 10, 3, 0.01], rule="bic")},
    ),
    "constrained": (
        "claims ~ zone + bus_age + seats",
        {"exposure": "duration", "monotone": {"bus_age": "increasing"}, "restrict": {"seats": (1.01, 1.02)}},
    ),
}
JOINT = {
    "hurdle": ("claims ~ bus_age", {"family": "nb2", "exposure": "duration", "hurdle": "~ log(duration)"}),
    "crossed": ("claims ~ seats + (1 | zone) + (1 | bus_age)", {"exposure": "duration"}),
}
"""Format 1 has none of these, nor of the penalised."""


def rows():
    """The bus table, with costs above 0 and a column of each further kind."""
    cells = jg.datasets.bus()
    number = np.arange(len(cells))
    return cells.assign(
        cost=cells.cost.abs() + cells.claims,
        index=1 + number % 4 / 10,
        code=np.array(["01", "02", "None"])[number % 3],
        share=np.array([0.05, 0.1, 0.3, 0.7], np.float32)[number // 2 % 4],
        start=pd.Timestamp("2024-01-01") + pd.to_timedelta(number * 37 % 365, unit="D"),
        seats=20 + number * 7 % 40,
    )


def figures(fit):
    options = {"posterior": True} if isinstance(fit, jg.MixedFit) else {}
    has_errors = fit.strength is None
    return {
        "coef": fit.coef.tolist(),
        "se": fit.se.tolist(),
        "params": fit.params.to_numpy().ravel().tolist(),
        "statistics": [fit.nobs, fit.rank, fit.deviance, fit.loglik, fit.aic, fit.dispersion],
        "predicted": fit.predict(rows(), **options).tolist(),
        "errors": fit.predict(rows(), "rate", se=True).se.tolist() if has_errors else [],
    }


TARIFFS = ["two-fits", "posterior", "typed", "model-with-prior"]
TYPED = [
    ("base premium", None, None, None, 0.2),
    ("code", "01", None, None, 1.0),
    ("code", "02", None, None, 1.2),
    ("code", "None", None, None, 0.7),
    ("seats", None, None, 40, 1.0),
    ("seats", None, 40, None, 1.5),
]


def tariffs():
    cells = rows()
    frequency = jg.glm("claims ~ bus_age + ns(seats, 2)", cells, exposure="duration")
    severity = jg.glm("cost / claims ~ code + offset(log(index))", cells, "gamma", weights="claims")
    both = jg.tariff(frequency, severity).adjust({"bus_age": {1: 0.9}}, loading=1.1, digits=3)
    mixed = jg.glmm("claims ~ bus_age + (1 | zone)", cells, exposure="duration")
    table = pd.DataFrame(TYPED, columns=["term", "level", "from", "to", "relativity"])
    typed = jg.read_tariff(table, exposure="duration").adjust({"code": {"02": 1.25}})
    changes = jg.glm("claims ~ code + zone", cells, exposure="duration", prior=typed, penalty=jg.lasso(5))
    return dict(zip(TARIFFS, [both, jg.tariff(mixed, posterior=True), typed, changes], strict=True))


def tariff_figures(prices):
    whole = jg.tariff(prices) if isinstance(prices, jg.Fit) else prices
    return {"predicted": prices.predict(rows()).tolist(), "rates": whole.rate_table().relativity.tolist()}


if __name__ == "__main__":
    folder = Path(__file__).parent / f"version-{VERSION}"
    folder.mkdir(exist_ok=True)
    for name, (formula, options) in (FITS | PENALISED | JOINT).items():
        if not (folder / f"{name}.json").exists():
            is_mixed = "|" in formula
            fit = (jg.glmm if is_mixed else jg.glm)(formula, rows(), **options)
            fit.save(folder / f"{name}.json", **({"posterior": True} if is_mixed else {}))
            (folder / f"{name}.expected.json").write_text(json.dumps(figures(fit)) + "\n")
    folder = Path(__file__).parent / f"tariff-version-{TARIFF_VERSION}"
    folder.mkdir(exist_ok=True)
    for name, prices in tariffs().items():
        if not (folder / f"{name}.json").exists():
            prices.save(folder / f"{name}.json")
            (folder / f"{name}.expected.json").write_text(json.dumps(tariff_figures(prices)) + "\n")
