"""One self-contained HTML page about a tariff or a fit."""

import os
from typing import Any

from jaxglm.actuarial.tariff.capping import as_cap
from jaxglm.actuarial.tariff.from_fits import tariff
from jaxglm.actuarial.tariff.premiums import Prices
from jaxglm.actuarial.tariff.tariff import Tariff
from jaxglm.data.atomic import output_path, replacing
from jaxglm.errors import InputError
from jaxglm.models.fit import Fit
from jaxglm.output.pages.engine import noting
from jaxglm.output.pages.fit_page import fit_page
from jaxglm.output.pages.tariff_page import tariff_page


def report(
    fit: Fit | Tariff,
    path: str | os.PathLike[str],
    data: Any = None,
    *,
    title: str | None = None,
    current: Prices | None = None,
    actual: str | None = None,
    cap: tuple[float | None, float | None] | None = None,
) -> None:
    """Write one HTML page about a tariff or a fit, which loads nothing and runs nothing.

    A tariff's report is for a manager. It opens with what is proposed, the total premium before and after,
    who pays more and who less, how the tariff did against `actual`, and every warning. Then come each
    factor's actual, current and proposed rates, the relativities, and the coefficients. Its figures are those
    of `impact`, `validate` and `double_lift`. Rows with no price are counted on the page, and are no error.
    Without matplotlib it has only its tables. A fit that is given `current`, `actual` or `cap` is reported as
    `tariff(fit)` is.

    A fit's report has the summary, type 3 tests, relativities and validation. A fit without a random effect
    also gets pictures of its distribution, and if it is of claim counts, overdispersion, unexplained
    variation and sample size. A part that does not apply says why, and warnings go on the page. It needs
    matplotlib.

    Random effects get their variance components and pictures, and with counts a rootogram. With a further
    formula, the parts that take no account of it are left out, and a price that is no product of relativities
    is said to be none.

    Smooths, a lasso's path and the bands of `steps` get their pictures, and the constraints that bind are
    listed. The parts that hold only without a smooth, a penalty or a constraint are then left out.

    Parameters
    ----------
    fit : Tariff or Fit
        The proposed tariff, or the fit to describe. For a saved model, the parts that need the fitted rows
        say so.
    path : str or path
        The file to write. If writing fails, an old file stays as it was.
    data : table, optional
        The policies, best a hold-out. A tariff needs them, and for a fit they are by default the fitted rows.
    title : str, optional
        The page's title and heading. By default it is "Tariff review" or "Model report".
    current : Tariff, Fit, str, pandas.Series or numpy.ndarray, optional
        The prices in force, in any of the forms that `impact` takes.
    actual : str, optional
        The column of each row's actual total, such as its cost.
    cap : tuple of float, optional
        The least and the greatest change from `current`, such as (-0.1, 0.15), as in `impact`.

    Examples
    --------
    >>> from pathlib import Path
    >>> import jaxglm as jg
    >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
    >>> fit = jg.glm("N ~ zone", rows, exposure="t")
    >>> jg.report(fit, "report.html", title="Claim frequency")
    >>> "<h1>Claim frequency</h1>" in Path("report.html").read_text(encoding="utf-8")
    True
    >>> rows["charged"] = [4, 4, 8, 4, 4, 8]
    >>> jg.report(jg.tariff(fit), "review.html", rows, current="charged", actual="N", cap=(-0.1, 0.1))
    >>> "binds 6 policies" in Path("review.html").read_text(encoding="utf-8")
    True
    """
    if not isinstance(fit, Fit | Tariff):
        raise InputError(f"`report` needs a tariff or a fit, not a {type(fit).__name__}.")
    output_path(path)
    if isinstance(fit, Fit) and current is None and actual is None and cap is None:
        page = fit_page(fit, data, "Model report" if title is None else title)
    else:
        if data is None:
            raise InputError(
                "`report` needs the policies as `data` for a tariff, and with `current`, `actual` or `cap`."
            )
        if cap is not None and current is None:
            raise InputError("`cap` limits the change from the current premiums. Give those as `current`.")
        limits = None if cap is None else as_cap(cap)
        raised: list[str] = []
        with noting(raised):
            proposed = fit if isinstance(fit, Tariff) else tariff(fit)
        page = tariff_page(
            proposed, data, "Tariff review" if title is None else title, current, actual, limits, raised
        )
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")
