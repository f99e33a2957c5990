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
from jaxglm.models.posterior import effects
from jaxglm.models.rows import Grouping, Rows, RowSource, find_grouping


def bonus_malus(fit: MixedFit, history: Any = None) -> pd.Series:
    """Each group's mean effect given its claims, where the mean before any is 1.

    `history` is a table like the fitted one, and is then all that is known of its groups. Nothing is
    refitted.
    """
    return posterior_of(fit, "bonus_malus", history).series()


def bonus_malus_table(fit: MixedFit, frequency: float, years: int = 5, claims: int = 4) -> pd.DataFrame:
    """The bonus-malus after 1 to `years` years with 0 to `claims` claims in all, at an a priori yearly
    `frequency`.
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
    """Each group's Bühlmann `factor` Z, and its `premium`: the a priori `mean` times the `relativity`.

    The relativity is 1 - Z + Z times a weighted mean of N / lambda. A period's weight is lambda^2 over its
    expected variance given the effect, and Z = bW / (1 + bW) for the total weight W and the effect's variance
    b. `mean` is the group's average period, or its rows in `upcoming`. `period_variance` is that of a further
    effect in each period (Proposition 3 of Lee, Kim and Ahn).
    """
    model, shared = model_of(fit, "buhlmann"), fit.random["theta_variance"]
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
    factor, relativity = (
        shared * sums.weight / (1 + shared * sums.weight),
        (1 + shared * sums.claims) / (1 + shared * sums.weight),
    )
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
    """Each group's credibility `factor` and `premium`, with its `mean` ratio and total `weight`.

    The variances `within` and `between` groups are the unbiased estimates, and the `collective` premium is
    the credibility-weighted mean. All three are in the table's `attrs`.
    """
    frames, grouping = read_columns(data, "`buhlmann_straub`", ratio, None, group, ResponseRange(), weight)
    centre = np.divide(*frames.sum(lambda frame: np.array([np.sum(frame.response), frame.size])))

    def columns(frame: Frame) -> dict[str, Any]:
        w, x = np.ones(frame.size) if frame.weight is None else frame.weight, frame.response - centre
        return {"w": w, "wx": w * x, "wxx": w * x * x, "periods": 1}

    sums = totals(frames, grouping, columns)
    if len(sums) < 2 or sums.periods.max() < 2:
        raise InputError(
            f"Bühlmann-Straub needs two groups or more in `{group}`, and one with several periods."
        )
    means, total = sums.wx / sums.w, sums.w.sum()
    within, collective = (
        max((sums.wxx - sums.wx * means).sum(), 0) / (sums.periods - 1).sum(),
        sums.wx.sum() / total,
    )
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
