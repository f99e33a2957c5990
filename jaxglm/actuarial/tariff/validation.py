"""Model against actual, on the fitted rows or a hold-out."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.experience import experience
from jaxglm.actuarial.tariff.rating import by_term
from jaxglm.actuarial.tariff.relativities import rating_on
from jaxglm.actuarial.totals import merged, sum_by, totals
from jaxglm.display import Document, Printable, format_number
from jaxglm.errors import InputError, check_count
from jaxglm.models.fit import Fit, rows_of
from jaxglm.models.residuals import row_figures
from jaxglm.models.rows import Rows, RowSource, find_grouping

COLUMNS = ["exposure", "actual", "expected", "actual_rate", "model_rate", "ratio"]
_EXACT_ROWS = 1_000_000


def _compared(sums: pd.DataFrame) -> pd.DataFrame:
    sums = sums.rename(columns={"claims": "actual"})
    rates = {"actual_rate": sums.actual / sums.exposure, "model_rate": sums.expected / sums.exposure}
    return sums.assign(**rates, ratio=sums.actual / sums.expected)[COLUMNS]


def _experience(rows: Rows) -> dict[str, np.ndarray]:
    return {"exposure": rows.exposure, "claims": rows.claims, "expected": rows.expected}


def rounded(values: np.ndarray, bits: int) -> np.ndarray:
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.rint(mantissa * 2.0**bits), exponent - bits)


@dataclass(frozen=True, repr=False, eq=False)
class Validation(Printable):
    """Tables of `actual` and `expected` totals, their rates, and `ratio` = actual / expected.

    `levels` is by term and level, `lift` by equal shares of exposure in order of the model's rate, and
    `cells` by every occupied cell of the model's factors.
    """

    rows: int
    actual: float
    expected: float
    deviance: float
    gini: float
    levels: pd.DataFrame
    lift: pd.DataFrame
    _source: RowSource

    @property
    def mean_deviance(self) -> float:
        return self.deviance / self.rows

    def _by(self, source: RowSource, grouping: Any) -> pd.DataFrame:
        model = source.model
        return _compared(totals(source.frames, grouping, lambda frame: _experience(Rows(model, frame))))

    def by(self, *names: str) -> pd.DataFrame:
        """The same table by any columns or expressions, in the model or not.

        A missing value has a row too.
        """
        return self._by(*self._source.grouped(list(names), "names", allow_missing=True))

    @functools.cached_property
    def cells(self) -> pd.DataFrame:
        factors = [v for v in self._source.model.coding.variables.values() if v.levels is not None]
        if not factors:
            return self._by(self._source, None)
        table = self._by(
            self._source, find_grouping(self._source.frames, [factor.node for factor in factors])
        )
        return table.rename_axis([factor.name for factor in factors])

    def _document(self) -> Document:
        facts = [
            ("Rows", f"{self.rows:,}"),
            ("Actual", format_number(self.actual, 7)),
            ("Expected", format_number(self.expected, 7)),
        ]
        facts += [
            ("Deviance", f"{format_number(self.deviance, 7)} ({format_number(self.mean_deviance)} a row)"),
            ("Gini", format_number(self.gini, 4)),
        ]
        meaning = f"The model expects {self.expected / (self.actual or np.nan):.1%} of the actual total."
        return Document("Validation", facts, [("Lift", self.lift)], [meaning])


def validate(fit: Fit, data: Any = None, *, groups: int = 10) -> Validation:
    """Compare a fit with the responses in `data`, or with its own rows.

    Gini is 1 less twice the area under the curve of the share of the actual total against the share of
    exposure, with rows in order of the model's rate. Rows with one rate are spread evenly, there and in
    `lift`.
    """
    source = rows_of(fit, "validate", data)
    check_count("groups", groups)
    count = source.frames.sum(lambda frame: frame.size)
    # On large data, rates that agree to four digits count as one, which keeps this table small.
    bits = 40 if count <= _EXACT_ROWS else 14

    def by_rate(rows: Rows) -> pd.DataFrame:
        return sum_by(
            rounded(rows.expected / rows.exposure, bits),
            {**_experience(rows), "deviance": row_figures(rows)["deviance"]},
        )

    ordered = merged(source.gather(by_rate))
    if not np.isfinite(ordered.expected).all():
        raise InputError("The model has no finite mean for some of these rows. Check them with `predict`.")
    running = {name: np.append(0, column.cumsum()) for name, column in ordered.items()}
    exposure, actual = running["exposure"], running["claims"]
    ends = np.linspace(0, exposure[-1], groups + 1)
    lift = pd.DataFrame(
        {
            name: np.diff(np.interp(ends, exposure, running[name]))
            for name in ("exposure", "claims", "expected")
        }
    )
    gini = 1 - 2 * np.trapezoid(actual, exposure) / (actual[-1] * exposure[-1]) if actual[-1] else np.nan
    rating = rating_on(source)
    levels = by_term(rating, list(map(_compared, experience(rating.terms, source))), COLUMNS)
    lift = _compared(lift).set_axis(pd.RangeIndex(1, groups + 1, name="decile" if groups == 10 else "group"))
    return Validation(
        count,
        float(actual[-1]),
        float(running["expected"][-1]),
        float(running["deviance"][-1]),
        float(gini),
        levels,
        lift,
        source,
    )
