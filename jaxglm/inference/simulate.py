"""New responses from a fit."""

from typing import Any

import numpy as np

from jaxglm.data.table import as_table
from jaxglm.errors import check_count
from jaxglm.models.fit import Fit, check_seed, model_of, rows_of
from jaxglm.models.residuals import block_generator, draw
from jaxglm.models.rows import Rows, RowSource


def simulate(fit: Fit, n: int = 1, seed: int | None = 0, *, data: Any = None) -> Any:
    """`n` columns of responses drawn from the fitted distribution, for the fitted rows or those of `data`.

    The parameters are held at their estimates. A rate or proportion is drawn as a count and divided by
    its weight.
    """
    check_count("n", n)
    check_seed(seed)
    model = model_of(fit)
    source = (
        rows_of(fit, "`simulate` without `data`")
        if data is None
        else RowSource.unobserved(model, as_table(data))
    )

    def columns(rows: Rows, number: int) -> dict[str, np.ndarray]:
        generator = block_generator(seed, number)
        return {f"sim_{i + 1}": draw(rows, generator) for i in range(n)}

    return source.series(columns, "")
