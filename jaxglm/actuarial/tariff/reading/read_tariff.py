"""A tariff from a rate table."""

from collections.abc import Iterable
from typing import Any

from jaxglm.actuarial.tariff.reading.table import read_rates
from jaxglm.actuarial.tariff.tariff import Tariff, tariff_from_table
from jaxglm.data.files.options import ReadOptions


def read_tariff(
    path: Any,
    *,
    exposure: str | None = None,
    sheet: str | int | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: Iterable[int] | int = (),
    dayfirst: bool | None = None,
) -> Tariff:
    """Read a tariff from a rate table that you typed, or that `to_csv` or `to_excel` wrote.

    A typed table has the columns `term`, `level` and `relativity`, where `term` is the policy's column. One
    row has the term `base premium`, with its figure in `relativity`. A band has `from` and `to`, and is
    closed on the right unless `closed` says otherwise. An export may have been edited, and `relativity`
    alone decides its prices. A fault, such as overlapping bands, is an error that names the row.

    Parameters
    ----------
    path : str, path or table
        A CSV file, a workbook, or a table in memory.
    exposure : str, optional
        The policies' column of exposure. It replaces the one that an export names. Without either, each
        premium is for one unit.
    sheet : str or int, optional
        A workbook's sheet, by name or counted from 1. The default is the one that holds a rate table.
    sep : str, optional
        The one character that separates the fields of a text file.
    decimal : {".", ","}, optional
        The decimal mark, for a table whose numbers do not show it.
    encoding : str, optional
        The encoding of a text file, such as "utf-8" or "cp1252".
    skip : int or list of int, optional
        The numbers of the lines or rows to leave out, such as a footnote's.
    dayfirst : bool, optional
        Whether 01/02/2025 is in February (True) or in January (False).

    Returns
    -------
    Tariff
        It prices from the table, and has no fits.

    Examples
    --------
    >>> from pathlib import Path
    >>> import jaxglm as jg
    >>> lines = ["term,level,from,to,relativity", "base premium,,,,200", "zone,a,,,1", "zone,b,,,1.2"]
    >>> lines += ["age,,17,25,1.5", "age,,25,,1"]
    >>> _ = Path("current.csv").write_text("\\n".join(lines))
    >>> current = jg.read_tariff("current.csv", exposure="t")
    >>> current.predict({"zone": ["a", "b"], "age": [25, 40], "t": [1, 0.5]}).round(2).tolist()
    [300.0, 120.0]
    """
    options = ReadOptions(sep, decimal, encoding, sheet=sheet, skip=skip, dayfirst=dayfirst)
    return tariff_from_table(*read_rates(path, exposure, options))
