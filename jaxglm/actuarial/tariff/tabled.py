"""Prices that are only a rate table. They are the prior of a model that changes nothing."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.keys import computing_note
from jaxglm.actuarial.tariff.lookup import TabledTerm, expression_in
from jaxglm.data.columns import Column, factorize, is_missing
from jaxglm.data.labels import label_text
from jaxglm.data.schema import ColumnType
from jaxglm.data.table import Block, Table
from jaxglm.design.coding import Coding
from jaxglm.design.prior import Prior
from jaxglm.design.recipe import Recipe
from jaxglm.design.roles import Roles, column_node
from jaxglm.design.schema import Schema
from jaxglm.engine.solvers.objective import Status
from jaxglm.errors import InputError, counted, listing, warn
from jaxglm.formula.evaluate import Scope
from jaxglm.formula.syntax import Node, parse, quote_name
from jaxglm.formula.terms import parse_formula
from jaxglm.models.model import Estimates, Model
from jaxglm.models.prepare import Options
from jaxglm.runtime.parts import Parts

_MOST_NAMED_VALUES = 6


def terms_of(table: pd.DataFrame) -> list[TabledTerm]:
    return [TabledTerm(rows) for _, rows in table.iloc[1:].groupby("term", sort=False)]


def _relativities(term: TabledTerm, columns: list[Column]) -> np.ndarray:
    return term.applied(np.where(np.isinf(term.relativity), np.nan, term.relativity), columns)


def _unpriced_values(term: TabledTerm, columns: list[Column]) -> list[str]:
    is_complete = ~np.any(list(map(is_missing, columns)), axis=0)
    rows = np.flatnonzero(np.isnan(_relativities(term, columns)) & is_complete)
    factors = [factorize(column[rows]) for column in columns]
    cells = np.unique([factor.codes for factor in factors], axis=1).T[:_MOST_NAMED_VALUES]
    labels = [[factor.labels[code] for factor, code in zip(factors, cell, strict=True)] for cell in cells]
    return [
        ":".join(repr(own) if isinstance(own, str) else label_text(own) for own in cell) for cell in labels
    ]


def _product(base: float, block: Block, *relativities: np.ndarray) -> np.ndarray:
    rates = np.full(len(block), base)
    for own in relativities:
        rates *= own
    return rates


class TabledRates(Prior):
    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table
        self.terms = terms_of(table)
        self.base = float(table.relativity.iloc[0])

    @property
    def unit(self) -> Node | None:
        title, note = self.table.iloc[0][["exposure_column", "note"]]
        if pd.isna(title):
            return None
        return computing_note(title) in str(note) and expression_in(title) or column_node(title)

    @property
    def imposed(self) -> list[Node]:
        return [parse(f"log({quote_name(term.slots[0].column)})") for term in self.terms if term.is_imposed]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.terms for name in term.columns))

    def labels(self, column: str) -> list[Any]:
        own = (slot.labels for term in self.terms for slot in term.slots if slot.column == column)
        return next(filter(None, own), [])

    def rate_table(self) -> pd.DataFrame:
        return self.table

    def rates(self, table: Table, unseen: str) -> Parts[np.ndarray]:
        for term in self.terms if unseen == "raise" else []:
            found = term.map(functools.partial(_unpriced_values, term), table).gather(lambda own: own)
            if values := dict.fromkeys(value for block in found for value in block):
                raise InputError(
                    f"`{term.title}` has no relativity for {listing(values)}. Add it to the rate table, "
                    'recode it, or pass unseen="nan" to `predict` to get NaN there.'
                )
        relativities = [term.map(functools.partial(_relativities, term), table) for term in self.terms]
        rates = table.blocks([]).map(functools.partial(_product, self.base), *relativities)
        if unseen == "nan" and (free := rates.sum(lambda own: int((own == 0).sum()))):
            warn(f"The rate table gives {counted(free, 'row')} a premium of 0. That is no price: correct it.")
        return rates


def carrier(table: pd.DataFrame) -> Model:
    """The model whose means are a rate table's premiums, so that all which takes a model takes a table."""
    prior = TabledRates(table)
    unit = prior.unit
    formula = parse_formula("premium ~ 1")
    options = Options(prior=prior)
    none = np.zeros(1, bool)
    return Model(
        options=options,
        recipe=Recipe(formula, None, None, Scope(), Roles(unit), prior=prior),
        schema=Schema(dict.fromkeys(() if unit is None else unit.names, ColumnType("number")), prior=prior),
        coding=Coding(formula, {}, {}),
        estimates=Estimates(np.zeros(1), None, none, none, np.zeros((1, 0))),
        family=options.choice.family,
        theta=np.zeros(0),
        parameters={},
        nobs=0,
        rank=1,
        dropped={},
        dispersion=1.0,
        status=Status.CONVERGED.value,
        iterations=0,
        solver="newton",
    )
