"""Model against actual, on the fitted rows or a hold-out."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.experience import experience
from jaxglm.actuarial.tariff.from_fits import tariff
from jaxglm.actuarial.tariff.lift import lift_and_gini
from jaxglm.actuarial.tariff.priced_rows import priced_source
from jaxglm.actuarial.tariff.rating import by_term
from jaxglm.actuarial.tariff.relativities import rating_on
from jaxglm.actuarial.tariff.tariff import Tariff, rating_of
from jaxglm.actuarial.totals import merged, sum_by, totals
from jaxglm.data.opening import as_table
from jaxglm.display import Document, Printable, format_number
from jaxglm.errors import InputError, check_choice, check_count
from jaxglm.models.fit import Fit, rows_of
from jaxglm.models.grouping import Grouping, find_grouping
from jaxglm.models.residuals import row_figures
from jaxglm.models.rows import Rows, RowSource

COLUMNS = ["exposure", "actual", "expected", "actual_rate", "model_rate", "ratio"]
_EXACT_ROWS = 1_000_000
_EXACT_BITS = 40
_FOUR_DIGIT_BITS = 14


def _compared(sums: pd.DataFrame) -> pd.DataFrame:
    sums = sums.rename(columns={"claims": "actual"})
    rates = {"actual_rate": sums.actual / sums.exposure, "model_rate": sums.expected / sums.exposure}
    return sums.assign(**rates, ratio=sums.actual / sums.expected)[COLUMNS]


def _experience(rows: Rows) -> dict[str, np.ndarray]:
    return {"exposure": rows.exposure, "claims": rows.claims, "expected": rows.expected}


def compared_by(source: RowSource, grouping: Grouping | None) -> pd.DataFrame:
    return _compared(totals(source.frames, grouping, source._on_rows(_experience)))  # noqa: SLF001


def rounded(values: np.ndarray, bits: int) -> np.ndarray:
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.rint(mantissa * 2.0**bits), exponent - bits)


@dataclass(frozen=True, repr=False, eq=False)
class Validation(Printable):
    """A model's expected totals against the actual ones. `validate` returns it.

    Its tables all have the same columns: the totals `exposure`, `actual` and `expected`; `actual_rate` and
    `model_rate`, which are the last two over the exposure; and `ratio` = actual / expected.

    Attributes
    ----------
    rows : int
        The number of rows compared.
    actual : float
        The total of the responses: the claims, or the cost.
    expected : float
        The total that the model expects.
    deviance : float
        The model's deviance on these rows. A tariff has no family, so its deviance is NaN.
    gini : float
        How well the model ranks the rows, where 0 is no better than chance. It is NaN if `actual` is 0.
    levels : pandas.DataFrame
        The table by term and level.
    lift : pandas.DataFrame
        The table by equal shares of exposure, numbered from 1 in rising order of the model's rate.
    unpriced : int
        The number of rows that were left out because a tariff has no price for them.

    Examples
    --------
    >>> import jaxglm as jg
    >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
    >>> fit = jg.glm("N ~ zone", rows, exposure="t")
    >>> checked = jg.validate(fit, {"zone": ["a", "b"], "t": [1, 1], "N": [3, 3]})
    >>> checked.levels.ratio.round(2).tolist()
    [1.5, 0.5]
    """

    rows: int
    actual: float
    expected: float
    deviance: float
    gini: float
    levels: pd.DataFrame
    lift: pd.DataFrame
    _source: RowSource
    unpriced: int = 0

    @property
    def mean_deviance(self) -> float:
        """The deviance for each row, which can be compared between samples of different sizes.

        Returns
        -------
        float
            `deviance` / `rows`.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
        >>> fit = jg.glm("N ~ zone", rows, exposure="t")
        >>> round(jg.validate(fit).mean_deviance, 2)
        5.08
        """
        return self.deviance / self.rows

    def by(self, *names: str) -> pd.DataFrame:
        """Actual against expected by any columns, in the model or not.

        Parameters
        ----------
        *names : str
            Columns of the validated table, or expressions in them such as `"cut(age, 4)"`.

        Returns
        -------
        pandas.DataFrame
            The columns of `levels`, with a row for each occupied cell. A missing value has a row too.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
        >>> fit = jg.glm("N ~ zone", rows, exposure="t")
        >>> jg.validate(fit).by("t").round(2)  # doctest: +NORMALIZE_WHITESPACE
           exposure  actual  expected  actual_rate  model_rate  ratio
        t
        1       4.0    20.0      16.0          5.0         4.0   1.25
        2       4.0    12.0      16.0          3.0         4.0   0.75
        """
        return compared_by(*self._source.grouped(list(names), "names", allow_missing=True))

    @functools.cached_property
    def cells(self) -> pd.DataFrame:
        """Actual against expected in every occupied cell of the factors of the model, or of a tariff's first
        fit.

        Returns
        -------
        pandas.DataFrame
            The columns of `levels`, indexed by the factors. A model without any has the one row "all".

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
        >>> fit = jg.glm("N ~ zone", rows, exposure="t")
        >>> jg.validate(fit).cells.model_rate.round(2).to_dict()
        {'a': 2.0, 'b': 6.0}
        """
        factors = [v for v in self._source.model.coding.variables.values() if v.levels is not None]
        if not factors:
            return compared_by(self._source, None)
        table = compared_by(
            self._source, find_grouping(self._source.frames, [factor.node for factor in factors])
        )
        return table.rename_axis([factor.name for factor in factors])

    def _document(self) -> Document:
        facts = [
            ("Rows", f"{self.rows:,}"),
            ("Actual", format_number(self.actual, 7)),
            ("Expected", format_number(self.expected, 7)),
        ]
        if self.unpriced:
            facts.insert(1, ("Unpriced", f"{self.unpriced:,}"))
        if not np.isnan(self.deviance):
            each = format_number(self.mean_deviance)
            facts.append(("Deviance", f"{format_number(self.deviance, 7)} ({each} a row)"))
        facts.append(("Gini", format_number(self.gini, 4)))
        meaning = f"The model expects {self.expected / (self.actual or np.nan):.1%} of the actual total."
        return Document("Validation", facts, [("Lift", self.lift)], [meaning])


def source_of(validation: Validation) -> RowSource:
    return validation._source  # noqa: SLF001  (its own module's)


def _as_tariff(fit: Fit | Tariff, posterior: bool | None) -> Tariff:
    if posterior is not None and not isinstance(posterior, bool | np.bool_):
        raise InputError("`posterior` must be True or False. To price from another history, refit on it.")
    if not isinstance(fit, Tariff):
        return tariff(fit, posterior=bool(posterior))
    if posterior is None or posterior == fit.posterior:
        return fit
    if fit.frequency is None:
        raise InputError("A tariff that was read from a table has no random effect. Leave out `posterior`.")
    if fit.adjustments:
        raise InputError("An adjusted tariff is validated at its own prices. Leave out `posterior`.")
    return dataclasses.replace(fit, posterior=bool(posterior))


def validate(
    fit: Fit | Tariff,
    data: Any = None,
    actual: str | None = None,
    *,
    groups: int = 10,
    posterior: bool | None = None,
    unseen: str = "raise",
) -> Validation:
    """Compare a fit or a tariff with the outcomes in `data`, or a fit with its own rows.

    A fit that is given `actual`, `posterior=True` or `unseen="nan"` is validated as `tariff(fit)` is.

    Gini is 1 less twice the area under the curve of the share of the actual total against the share of
    exposure, with rows in rising order of the model's rate. Rows with one rate are spread evenly, there and
    in the lift table. Past a million rows, rates that agree to four digits count as one.

    Parameters
    ----------
    fit : Fit or Tariff
        A fit, or else a saved one or a tariff with `data`.
    data : table, optional
        A hold-out, with the response. Rows with a missing value are left out, with a warning. By default
        the fitted rows are used, which flatters the model.
    actual : str, optional
        The column of each row's actual total, such as its cost. By default it is `cost` for a last fit of
        `cost / N` with the weights `N`, and the response for a tariff's only fit if that has no weights.
    groups : int, default 10
        The number of equal shares of exposure in the lift table.
    posterior : bool, optional
        Whether the random effects are in the prices. By default a tariff's are as it has them, and a fit's
        are not.
    unseen : {"raise", "nan"}, default "raise"
        Whether a level that a fit did not see is an error. With "nan" its rows are left out of both totals,
        with a warning, and counted in `unpriced`.

    Returns
    -------
    Validation
        The totals, deviance and Gini index, and the tables of actual against expected.

    Examples
    --------
    >>> import jaxglm as jg
    >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
    >>> fit = jg.glm("N ~ zone", rows, exposure="t")
    >>> checked = jg.validate(fit, {"zone": ["a", "b"], "t": [1, 1], "N": [1, 9]}, groups=2)
    >>> checked.actual, round(checked.expected, 2), round(checked.gini, 2)
    (10.0, 8.0, 0.4)
    >>> checked.lift.ratio.round(2).tolist()
    [0.5, 1.5]
    """
    check_choice("unseen", unseen, ("raise", "nan"))
    is_priced = (
        isinstance(fit, Tariff)
        or actual is not None
        or unseen == "nan"
        or (posterior is not None and posterior is not False)
    )
    if isinstance(fit, Tariff) or is_priced:
        prices = _as_tariff(fit, posterior)
        if data is None:
            raise InputError(
                "`validate` needs `data` for a tariff, and with `actual`, `posterior` or `unseen`."
            )
        source, unpriced = priced_source(prices, as_table(data), actual, unseen)
        rating = rating_of(prices)
    else:
        source = rows_of(fit, "validate", data)
        unpriced = 0
        rating = rating_on(source)
    check_count("groups", groups)
    count = source.frames.sum(lambda frame: frame.size if frame.repeats is None else int(frame.repeats.sum()))
    # On large data, rates that agree to four digits count as one, which keeps this table small.
    bits = _EXACT_BITS if count <= _EXACT_ROWS else _FOUR_DIGIT_BITS

    def by_rate(rows: Rows) -> pd.DataFrame:
        deviance = np.zeros(len(rows)) if is_priced else row_figures(rows)["deviance"]
        columns = {**_experience(rows), "deviance": deviance}
        counted = {name: rows.frame.counted(column) for name, column in columns.items()}
        return sum_by(rounded(rows.expected / rows.exposure, bits), counted)

    ordered = merged(source.gather(by_rate))
    if not np.isfinite(ordered.expected).all():
        raise InputError("The model has no finite mean for some of these rows. Check them with `predict`.")
    lift, gini = lift_and_gini(ordered.rename(columns={"claims": "actual"}), groups)
    levels = by_term(rating, list(map(_compared, experience(rating.all_terms, source))), COLUMNS)
    lift = _compared(lift).rename_axis("decile" if groups == 10 else "group")
    return Validation(
        count,
        float(ordered.claims.sum()),
        float(ordered.expected.sum()),
        np.nan if is_priced else float(ordered.deviance.sum(skipna=False)),
        gini,
        levels,
        lift,
        source,
        unpriced,
    )
