"""A fit's predictions in SQL: through its rate table, or through such a table of its linear predictor."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff import sql_maths as maths
from jaxglm.actuarial.tariff.axes import Curve
from jaxglm.actuarial.tariff.from_fits import tariff
from jaxglm.actuarial.tariff.points import TOLERANCE
from jaxglm.actuarial.tariff.product import as_product
from jaxglm.actuarial.tariff.rate_table import FIGURES, joined, list_term, term_rows
from jaxglm.actuarial.tariff.rating import Rating
from jaxglm.actuarial.tariff.sql import check_names, rate, select
from jaxglm.actuarial.tariff.sql_columns import Columns, cannot_express
from jaxglm.actuarial.tariff.sql_dialect import Dialect
from jaxglm.actuarial.tariff.sql_terms import cells_by_term, term_figure
from jaxglm.design.roles import Roles, multiplier
from jaxglm.errors import InputError, listing, warn
from jaxglm.families.links import Link
from jaxglm.formula.syntax import Node
from jaxglm.models.fit import Fit, model_of
from jaxglm.models.model import Model

# A lone curve's points are cheap, so it is listed this much more closely than a surface.
_CLOSER = 10


class Prices(NamedTuple):
    """An expression, and the table of terms that it applies."""

    value: str
    rates: pd.DataFrame


def _finite(dialect: Dialect, value: str) -> str:
    return dialect.let(lambda x: f"CASE WHEN abs({x}) < {dialect.number(math.inf)} THEN {x} END", value)


def _exp(dialect: Dialect, power: str) -> str:
    return dialect.let(lambda x: maths.guarded_exp(dialect, x), power)


def _multiplier(columns: Columns, offset: Node) -> str:
    if offset.bare.calls("log"):
        return columns.amount(columns.number(multiplier(offset)))
    return _finite(columns.dialect, _exp(columns.dialect, columns.number(offset)))


def _product(columns: Columns, model: Model) -> Prices:
    """An offset is computed where SQL can, since a curve of it would be inexact and have ends."""
    roles = model.recipe.roles
    listed = tuple(offset for offset in roles.imposed if not columns.can_compute(offset))
    if listed and roles.exposure is None:
        raise cannot_express(listed[0].title)
    factors = [] if roles.exposure is None else [columns.amount(columns.source(roles.exposure.title))]
    factors += [_multiplier(columns, offset) for offset in roles.imposed if columns.can_compute(offset)]
    without_rows = Fit(model.with_roles(Roles(roles.exposure, listed)), None, {"totals": None})
    rates = tariff(without_rows).rate_table()
    return Prices("\n  * ".join([*factors, rate(columns, rates)]), rates)


def _scaled(model: Model, scale: float) -> Rating:
    """A rate table lists a curve to within a fixed distance, so this makes it `scale` times closer."""
    estimates = dataclasses.replace(
        model.estimates, finite=model.estimates.finite * scale, shift=0.0, covariance=None
    )
    return Rating([dataclasses.replace(model, estimates=estimates).with_roles(Roles())], by_columns=True)


def _predictor_size(link: Link, rating: Rating) -> float:
    """The change in a typical linear predictor that would change the mean by about its own size."""
    if link.exponent is None:
        return 1.0
    # A base near 0, as that of a centred response, says nothing of the size.
    sizes = [np.abs([rating.log_base(0)[0]])]
    sizes += [np.abs(rating.log_relativities(term, 0)[0]) / _CLOSER for term in rating.terms]
    largest = max(size[np.isfinite(size)].max(initial=0) for size in sizes)
    return abs(link.exponent) * float(largest) or 1.0


def _predictor_table(model: Model) -> pd.DataFrame:
    """As a rate table, whose `relativity` is each row's part of the linear predictor."""
    plain = _scaled(model, 1.0)
    size = _predictor_size(model.family.link, plain)
    ratings = {closer: _scaled(model, closer / size) for closer in (1, _CLOSER)}
    pieces = [pd.DataFrame([{"term": "base", "rule": "add", "relativity": plain.log_base(0)[0]}])]
    for place, term in enumerate(plain.terms):
        closer = _CLOSER if sum(isinstance(axis, Curve) for axis in term.axes) == 1 else 1
        rating = ratings[closer]
        listed = list_term(rating, rating.terms[place])
        parts = rating.log_relativities(listed.term, 0)[0] * size / closer
        pieces.append(term_rows(rating, listed, pd.DataFrame({"relativity": parts}).reindex(columns=FIGURES)))
        if listed.error > closer * TOLERANCE:
            warn(
                f"No table of a usable size holds `{term.title}` closely: between its points, the linear "
                f"predictor is up to {math.log1p(listed.error) * size / closer:.2g} from the model's."
            )
    table = joined(pieces)
    if len(gaps := table.term[~np.isfinite(table.relativity)].unique()):
        warn(
            f"The fit has no finite estimate for part of {listing(f'`{term}`' for term in gaps)}, so the "
            "query can give NULL where `predict` gives a limit or a guess. Merge levels with `group()`."
        )
    return table


def _mean(dialect: Dialect, link: Link, eta: str) -> str:
    """The inverse link of a number that is named by `let`."""
    if link.name == "identity":
        return eta
    if link.name == "sqrt":
        return f"{eta} * {eta}"
    if link.name == "inverse":
        return f"1 / NULLIF({eta}, 0)"
    if link.name == "logit":
        return f"1 / (1 + {_exp(dialect, f'-{eta}')})"
    if link.name == "cloglog":
        return dialect.let(
            lambda hazard: maths.one_less_exp(dialect, hazard), maths.guarded_exp(dialect, eta)
        )
    if link.name == "probit":
        return maths.normal_cdf(dialect, eta)
    if link.name == "cauchit":
        return maths.cauchy_cdf(dialect, eta)
    if link.exponent is None:
        raise InputError(f"SQL cannot express the {link.name} link. Use `fit.predict`.")
    power = _exp(dialect, f"{maths.log(dialect, eta)} / {dialect.number(link.exponent)}")
    return f"CASE WHEN {eta} < 0 THEN 0 ELSE {power} END" if link.exponent > 0 else power


def _through_link(columns: Columns, model: Model) -> Prices:
    dialect = columns.dialect
    roles = model.recipe.roles
    offsets = [columns.number(offset) for offset in roles.imposed]
    if roles.exposure is not None:
        offsets.append(maths.log(dialect, columns.number(roles.exposure)))
    table = _predictor_table(as_product(model))
    terms = [term_figure(columns, title, cells) for title, cells in cells_by_term(table).items()]
    predictor = "\n  + ".join([dialect.number(table.relativity.iloc[0]), *terms, *offsets])
    infinity = dialect.number(math.inf)

    def mean(eta: str) -> str:
        # Infinite parts that cancel leave NaN, which two of the databases take to be above infinity.
        own = _finite(dialect, _mean(dialect, model.family.link, eta))
        return f"CASE WHEN {eta} <= {infinity} THEN {own} END"

    return Prices(dialect.let(mean, predictor), table)


def prediction(columns: Columns, fit: Fit) -> Prices:
    model = model_of(fit, "to_sql")
    return (_product if model.family.link.name == "log" else _through_link)(columns, model)


def fit_to_sql(fit: Fit, table: str | Sequence[str], dialect: str, name: str) -> str:
    check_names(table, name)
    model = model_of(fit)
    recipe = model.recipe
    names = {*model.schema.types, *recipe.scope.columns(recipe.nodes(response=False), learning=False)}
    names.update([] if recipe.prior is None else recipe.prior.columns)
    language = Dialect(dialect)
    return select(language, prediction(Columns(language, names), fit).value, table, name)
