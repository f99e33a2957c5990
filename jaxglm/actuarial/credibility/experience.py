"""Experience rating: bonus-malus coefficients and credibility premiums."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.totals import merged, read_columns, sum_by, totals
from jaxglm.data.opening import as_table
from jaxglm.design.frames import Frame, ResponseRange
from jaxglm.display import explained, format_number
from jaxglm.errors import InputError, check_count, is_number, warn
from jaxglm.models.fit import model_of
from jaxglm.models.glmm import MixedFit, history_of, posterior_of
from jaxglm.models.grouping import Grouping, find_grouping
from jaxglm.models.posterior import effects
from jaxglm.models.rows import Rows, RowSource


def bonus_malus(fit: MixedFit, history: Any = None) -> pd.Series:
    """The factor by which each group's own claims correct its a priori premium.

    It is the posterior mean E[theta | claims] of the group's effect theta, which is scaled to a prior mean
    of 1. For a Poisson with gamma mixing of variance v, that is (1 + v sum N) / (1 + v sum lambda), over the
    group's claims N and their a priori means lambda.

    Parameters
    ----------
    fit : MixedFit
        A fit from `glmm`. A saved one needs `history`, unless it was saved with `posterior=True`.
    history : table, optional
        Claims with the columns of the fitted table. It replaces the fitted rows, so it is all that is known
        of its groups. Nothing is refitted.

    Returns
    -------
    pandas.Series
        The factor, indexed by group. One below 1 is a bonus, and one above 1 a malus.

    References
    ----------
    Lee, W., Kim, J. and Ahn, J. Y. *The Poisson random effect model for experience ratemaking: limitations
    and alternative solutions.*

    Examples
    --------
    >>> import jaxglm as jg
    >>> years = {"policy": [1, 1, 2, 2, 3, 3], "N": [0, 0, 1, 2, 4, 5]}
    >>> fit = jg.glmm("N ~ 1 + (1 | policy)", years, mixing="gamma")
    >>> jg.bonus_malus(fit).round(2).tolist()
    [0.16, 0.79, 2.05]
    """
    return posterior_of(fit, "bonus_malus", history).series()


def bonus_malus_table(fit: MixedFit, frequency: float, years: int = 5, claims: int = 4) -> pd.DataFrame:
    """The bonus-malus by the years insured and the total claims in them.

    An entry is what `bonus_malus` gives a policyholder with that record, whose a priori mean is `frequency`
    in every year. For a Poisson with gamma mixing of variance v, n claims in k years give
    (1 + v n) / (1 + v k `frequency`).

    Parameters
    ----------
    fit : MixedFit
        A fit from `glmm`, or a saved one.
    frequency : float
        The a priori expected number of claims in a year, above 0.
    years : int, default 5
        The longest record to list.
    claims : int, default 4
        The largest total of claims to list.

    Returns
    -------
    pandas.DataFrame
        The factors, with a row for 1 to `years` years and a column for 0 to `claims` claims.

    Examples
    --------
    >>> import jaxglm as jg
    >>> years = {"policy": [1, 1, 2, 2, 3, 3], "N": [0, 0, 1, 2, 4, 5]}
    >>> fit = jg.glmm("N ~ 1 + (1 | policy)", years, mixing="gamma")
    >>> jg.bonus_malus_table(fit, frequency=0.2, years=2, claims=2).round(2)  # doctest: +NORMALIZE_WHITESPACE
    claims     0     1     2
    years
    1       0.80  1.81  2.83
    2       0.66  1.51  2.35
    """
    model = model_of(fit, "bonus_malus_table")
    check_count("years", years)
    check_count("claims", claims, 0)
    if not is_number(frequency) or frequency <= 0:
        raise InputError(f"`frequency` must be a number above 0, not {frequency!r}.")
    lengths = np.repeat(np.arange(1, years + 1), claims + 1)
    # At one frequency only the total matters, so all the claims go in the first year.
    counts = np.zeros(lengths.sum())
    counts[np.cumsum(lengths) - lengths] = np.tile(np.arange(claims + 1), years)
    means = effects(
        model, np.full(len(counts), np.log(frequency)), counts, np.repeat(np.arange(len(lengths)), lengths)
    )
    return pd.DataFrame(
        means.reshape(years, -1),
        pd.RangeIndex(1, years + 1, name="years"),
        pd.RangeIndex(claims + 1, name="claims"),
    )


def _by_group(source: RowSource, columns: Callable[[Rows], dict[str, Any]]) -> tuple[Grouping, pd.DataFrame]:
    """The sums are indexed by the grouping's cells."""
    grouping = find_grouping(source.frames, source.model.recipe.grouping)
    return grouping, merged(source.gather(lambda rows: sum_by(grouping.cells(rows.frame), columns(rows))))


def buhlmann(
    fit: MixedFit, history: Any = None, *, upcoming: Any = None, period_variance: float = 0.0
) -> pd.DataFrame:
    """Each group's Bühlmann credibility premium: the best estimate that is linear in its claims.

    The relativity is 1 - Z + Z m, where m is a weighted mean of N / lambda over the group's periods, for the
    claims N and their a priori mean lambda. A period's weight is lambda^2 over its expected variance given
    the effect, lambda + lambda^2 (1 + v)(alpha (1 + s) + s). Here v is `fit.random["theta_variance"]`, alpha
    is `fit.alpha` or 0, and s is `period_variance`. With W the total weight, Z = vW / (1 + vW).

    Parameters
    ----------
    fit : MixedFit
        A fit from `glmm`. A saved one needs `history`.
    history : table, optional
        Claims with the columns of the fitted table. It replaces the fitted rows, so it is all that is known
        of its groups. Nothing is refitted.
    upcoming : table, optional
        The rows to price, which need no claims. The result then lists their groups, and a group without a
        history has the factor 0 and the relativity 1.
    period_variance : float, default 0
        The variance of a further effect, with mean 1, that is new in each period.

    Returns
    -------
    pandas.DataFrame
        Indexed by group, with the columns:

        - `factor`: the credibility Z.
        - `premium`: `mean` times `relativity`, in claims.
        - `relativity`: the factor on the a priori mean.
        - `mean`: the a priori claims of the group's average period, or the total over its `upcoming` rows.

    References
    ----------
    Lee, W., Kim, J. and Ahn, J. Y. *The Poisson random effect model for experience ratemaking: limitations
    and alternative solutions.*
    The variance is that of their Proposition 3, with the last s, which the paper leaves out.

    Examples
    --------
    >>> import jaxglm as jg
    >>> years = {"policy": [1, 1, 2, 2, 3, 3], "N": [0, 0, 1, 2, 4, 5]}
    >>> fit = jg.glmm("N ~ 1 + (1 | policy)", years, mixing="gamma")
    >>> jg.buhlmann(fit).round(2)  # doctest: +NORMALIZE_WHITESPACE
            factor  premium  relativity  mean
    policy
    1         0.84     0.33        0.16   2.0
    2         0.84     1.58        0.79   2.0
    3         0.84     4.09        2.05   2.0
    """
    model = model_of(fit, "buhlmann")
    shared = fit.random["theta_variance"]
    if not is_number(period_variance) or period_variance < 0:
        raise InputError(f"`period_variance` must be a number that is 0 or more, not {period_variance!r}.")
    spread = ((fit.alpha or 0) * (1 + period_variance) + period_variance) * (1 + shared)

    def columns(rows: Rows) -> dict[str, Any]:
        damping = 1 + spread * rows.expected
        return {
            "weight": rows.expected / damping,
            "claims": rows.claims / damping,
            "mean": rows.expected,
            "periods": 1,
        }

    groups, sums = _by_group(history_of(fit, "buhlmann", history), columns)
    factor = shared * sums.weight / (1 + shared * sums.weight)
    relativity = (1 + shared * sums.claims) / (1 + shared * sums.weight)
    mean = sums["mean"] / sums.periods
    table = pd.DataFrame({"factor": factor, "relativity": relativity, "mean": mean})
    if upcoming is not None:
        source = RowSource.unobserved(model, as_table(upcoming), "`buhlmann`")
        source.require_local("`buhlmann`")
        priced, coming = _by_group(source, lambda rows: {"mean": rows.expected})
        place = groups.find(priced.factors(coming.index.to_numpy()), sums.index.to_numpy())
        table = coming.assign(
            factor=np.where(place >= 0, factor.to_numpy()[place], 0.0),
            relativity=np.where(place >= 0, relativity.to_numpy()[place], 1.0),
        )
        groups = priced
    table["premium"] = table["mean"] * table.relativity
    return table[["factor", "premium", "relativity", "mean"]].set_axis(groups.index(table.index.to_numpy()))


def buhlmann_straub(data: Any, ratio: str, weight: str | None, group: Any) -> pd.DataFrame:
    """Credibility premiums by the Bühlmann-Straub model, which needs no fit and assumes no distribution.

    A group with the total weight w and the weighted mean ratio m has the factor Z = w / (w + within /
    between), and the premium Z m + (1 - Z) collective. The variances within and between groups are the
    unbiased estimates, and the collective premium is the mean of m weighted by Z. If the variance between
    groups is not above 0, there is a warning, and every group gets the weighted mean of all ratios.

    Parameters
    ----------
    data : table
        A row for each group and period. It needs two groups or more, and one with several periods.
    ratio : str
        The column or expression to rate, such as claims per year.
    weight : str or None
        The column with the weight behind each ratio, such as the years. None weights all rows alike.
    group : str or list of str
        The columns or expressions that say which rows belong together.

    Returns
    -------
    pandas.DataFrame
        Indexed by group, with the credibility `factor` Z, the `premium`, the group's own `mean` m and its
        total `weight` w. Its `attrs` hold `collective`, `between` and `within`.

    Examples
    --------
    >>> import jaxglm as jg
    >>> years = {"fleet": list("aabb"), "ratio": [1, 3, 5, 7], "cars": [10, 10, 10, 10]}
    >>> rated = jg.buhlmann_straub(years, "ratio", "cars", "fleet")
    >>> rated.factor.tolist(), rated.premium.tolist()
    ([0.875, 0.875], [2.25, 5.75])
    >>> rated.attrs["between"], rated.attrs["within"]
    (7.0, 20.0)
    """
    frames, grouping = read_columns(data, "`buhlmann_straub`", ratio, None, group, ResponseRange(), weight)
    centre = np.divide(*frames.sum(lambda frame: np.array([np.sum(frame.response), frame.size])))

    def columns(frame: Frame) -> dict[str, Any]:
        w = np.ones(frame.size) if frame.weight is None else frame.weight
        x = frame.response - centre
        return {"w": w, "wx": w * x, "wxx": w * x * x, "periods": 1}

    sums = totals(frames, grouping, columns)
    if len(sums) < 2 or sums.periods.max() < 2:
        raise InputError(
            f"Bühlmann-Straub needs two groups or more in `{group}`, and one with several periods."
        )
    means = sums.wx / sums.w
    total = sums.w.sum()
    within = max((sums.wxx - sums.wx * means).sum(), 0) / (sums.periods - 1).sum()
    collective = sums.wx.sum() / total
    between = (sums.w @ (means - collective) ** 2 - (len(sums) - 1) * within) / (
        total - sums.w @ sums.w / total
    )
    if between > 0:
        factor = sums.w / (sums.w + within / between)
        collective = factor @ means / factor.sum()
    else:
        warn(
            f"The variance between groups is estimated at {format_number(between)}, "
            "so every group gets the collective premium."
        )
        factor = 0.0 * sums.w
    premium = centre + factor * means + (1 - factor) * collective
    structure = {"collective": float(centre + collective), "between": float(between), "within": float(within)}
    table = pd.DataFrame({"factor": factor, "premium": premium, "mean": centre + means, "weight": sums.w})
    meaning = "The collective premium is {}; the variance is {} between groups and {} within.".format(
        *map(format_number, structure.values())
    )
    table = explained(table, meaning)
    table.attrs.update(structure)
    return table
