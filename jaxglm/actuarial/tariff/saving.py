"""A tariff as the sections of one file, around its fits' own. `docs/saving.md` describes the format."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jaxglm.actuarial.tariff.rate_table import joined
from jaxglm.data.json_values import from_json, to_json
from jaxglm.models.fit import Fit
from jaxglm.models.load import fit_body
from jaxglm.models.saving import VERSION

TARIFF_FORMAT = "jaxglm tariff"
TARIFF_VERSION = 1


def tariff_body(
    fits: Sequence[Fit], rates: pd.DataFrame | None, posterior: bool, settings: Mapping[str, object]
) -> dict[str, Any]:
    body: dict[str, Any] = {
        "fits": [{"version": VERSION, "model": fit_body(fit, posterior)} for fit in fits],
        "tariff": to_json(settings),
    }
    if rates is not None:
        cells = rates.astype(object).where(rates.notna(), None)
        body["rates"] = to_json({name: column.tolist() for name, column in cells.items()})
    return body


def restored_rates(body: Mapping[str, Any]) -> pd.DataFrame | None:
    return joined([pd.DataFrame(from_json(body["rates"]), dtype=object)]) if "rates" in body else None
