"""Writing a tariff as one file, around its fits' own sections. `docs/saving.md` describes the format."""

import os
from collections.abc import Mapping, Sequence

from jaxglm.data.json_values import to_json
from jaxglm.models.fit import Fit
from jaxglm.models.load import fit_body
from jaxglm.models.saving import VERSION, write_body

TARIFF_FORMAT = "jaxglm tariff"
TARIFF_VERSION = 1


def save_tariff(
    path: str | os.PathLike[str], fits: Sequence[Fit], posterior: bool, settings: Mapping[str, object]
) -> None:
    body = {
        "fits": [{"version": VERSION, "model": fit_body(fit, posterior)} for fit in fits],
        "tariff": to_json(settings),
    }
    write_body(path, TARIFF_FORMAT, TARIFF_VERSION, body)
