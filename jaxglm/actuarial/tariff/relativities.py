"""One-way tables, a model's relativities, and which levels could be merged."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxglm.actuarial.tariff.experience import experience
from jaxglm.actuarial.tariff.rating import Rating, by_term, link_of, with_interval
from jaxglm.actuarial.totals import CLAIM_COUNTS, read_columns, totals
from jaxglm.data.opening import as_table
from jaxglm.design.frames import Frame
from jaxglm.errors import InputError, nearest
from jaxglm.formula.syntax import parse, quote_name
from jaxglm.formula.values import numbers
from jaxglm.models.fit import Fit, has_rows, model_of, rows_of
from jaxglm.models.predict import normal_quantile
from jaxglm.models.rows import RowSource

_MOST_PAIRED_LEVELS = 500


def one_way(
    data: Any, by: Any, claims: str, exposure: str | None = None, cost: str | None = None
) -> pd.DataFrame:
    """`exposure`, `claims` and `frequency` by one factor or a list; with `cost`, `severity` and
    `pure_premium` too.

    A missing cost counts as 0 where there is no claim. Claims with no exposure count, with a warning.

    >>> import jaxglm as jg
    >>> jg.one_way(jg.datasets.bus(), "zone", "claims", "duration", "cost").claims[7].item()
    14.0
    """
    table = as_table(data)
    others = []
    if cost is not None:
        amount, count = (quote_name(name) for name in table.require([cost]) + table.require([claims]))
        others = [parse(f"ifelse(is.na({amount}) & {count} == 0, 0, {amount} + 0)")]

    def columns(frame: Frame) -> dict[str, Any]:
        found = {"exposure": 1.0 if frame.exposure is None else frame.exposure, "claims": frame.response}
        return {**found, "cost": numbers(frame.values[others[0].key])} if others else found

    allowed = CLAIM_COUNTS._replace(needs_exposure=False)
    sums = totals(*read_columns(table, "`one_way`", claims, exposure, by, allowed, others=others), columns)
    sums["frequency"] = sums.claims / sums.exposure
    if cost is None:
        return sums
    return sums.assign(
        severity=sums.cost / sums.claims.where(sums.claims > 0), pure_premium=sums.cost / sums.exposure
    )


def rating_on(source: RowSource, values: Mapping[str, Any] | None = None) -> Rating:
    """A model saved in format 1 has no ranges of its own, so it takes those of the rows."""
    return Rating([dataclasses.replace(source.model, schema=source.ranged_schema())], values)


def relativities(
    fit: Fit, level: float = 0.95, *, values: Mapping[str, Any] | None = None, data: Any = None
) -> pd.DataFrame:
    """Each level's `relativity` to the base, with its interval, its `one_way` relativity, `exposure` and
    `claims`.

    A number gives a curve, at its own values or those in `values`, that is 1 near its median. The terms'
    relativities multiply; for an interaction beside its margins, `combined` has the product. A saved model
    takes its experience from `data`.
    """
    model, quantile = model_of(fit, "relativities"), normal_quantile(level)
    source = rows_of(fit, "relativities", data) if data is not None or has_rows(fit) else None
    rating = Rating([model], values) if source is None else rating_on(source, values)
    tables = []
    for term, seen in zip(rating.terms, experience(rating.terms, source), strict=True):
        rate = seen.claims / seen.exposure
        combined = np.exp(rating.log_relativities(term, 0, with_margins=True)[0])
        own = with_interval(*rating.log_relativities(term, 0), quantile)
        tables.append(seen.assign(**own, combined=combined, one_way=rate / (rate[term.base] or np.nan)))
    columns = ["relativity", "lower", "upper", "combined", "one_way", "exposure", "claims"]
    if all(len(rating.margins(term)) == 1 for term in rating.terms):
        columns.remove("combined")
    return by_term(rating, tables, columns)


def compare_levels(fit: Fit, term: str, level: float = 0.95) -> pd.DataFrame:
    """For each pair of a factor's levels: the `ratio` of their relativities, and whether they `differ`.

    The most alike come first. Each is a Wald test on its own, with no allowance for there being many.
    """
    model, quantile = model_of(fit, "compare_levels"), normal_quantile(level)
    terms = {t.name: t for t in model.coding.terms if not t.numerics}
    if term not in terms:
        raise InputError(f"The model has no term of factors called `{term}`. {nearest(term, terms)}")
    own, labels = terms[term], terms[term].cell_labels()
    if larger := [other.name for other in model.coding.terms if own.keys < other.keys]:
        raise InputError(
            f"The effect of `{term}` depends on the other part of `{larger[0]}`. Compare that term's cells, "
            "or drop it."
        )
    if len(labels) > _MOST_PAIRED_LEVELS:
        raise InputError(
            f"`{term}` has {len(labels):,} levels, too many to list in pairs. Sort `relativities` instead."
        )
    places = np.unravel_index(np.arange(len(labels)), [factor.size for factor in own.factors], order="F")
    codes = {factor.key: place for factor, place in zip(own.factors, places, strict=True)}
    rows = model.coding.rows(
        codes, len(labels), [other for other in model.coding.terms if other.keys <= own.keys]
    )
    first, second = np.triu_indices(len(labels), 1)
    with np.errstate(all="ignore"):
        contrasts = rows[first] - rows[second]
        value, variance = link_of(model, contrasts)
        value[model.estimates.undetermined(contrasts) & np.isfinite(value)] = np.nan
        pvalue = special.chdtrc(1, value**2 / variance)
    index = pd.MultiIndex(
        [pd.Index(labels, tupleize_cols=False)] * 2, [first, second], names=["level", "other"]
    )
    table = pd.DataFrame(with_interval(value, variance, quantile), index).rename(
        columns={"relativity": "ratio"}
    )
    return table.assign(pvalue=pvalue, differ=pvalue < 1 - level).sort_values(
        "pvalue", ascending=False, kind="stable"
    )
