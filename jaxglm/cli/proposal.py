"""The tariff that the flags of `jaxglm tariff` describe."""

import argparse
import dataclasses
from typing import Any

import numpy as np

import jaxglm as jg
from jaxglm.actuarial.tariff.tariff import Tariff
from jaxglm.cli.model import fit_model, has_random_effect
from jaxglm.cli.portfolio import Portfolio
from jaxglm.cli.severity import column_of, severity_parts
from jaxglm.data.table import Table
from jaxglm.design.recipe import Recipe
from jaxglm.design.roles import is_weighted_ratio, ratio_parts
from jaxglm.design.selection import expression_for
from jaxglm.errors import counted
from jaxglm.families.catalogue import choose_family
from jaxglm.formula.terms import Formula, parse_formula

_CURRENT = "current"


def _mentions(formula: Formula, name: str) -> bool:
    return any(name in (*node.names, node.text, node.title) for node in formula.variables)


def _ranges(texts: list[str]) -> dict[str, tuple[float, float]]:
    found = {}
    for text in texts:
        name, _, limits = text.rpartition("=")
        try:
            low, high = map(float, limits.split(":"))
        except ValueError:
            raise jg.InputError(f"--range takes COLUMN=LOW:HIGH, such as age=18:100, not {text!r}.") from None
        found[name] = (low, high)
    return found


class Proposal:
    """What can be checked without a fit is checked when this is made."""

    def __init__(self, arguments: argparse.Namespace, options: dict[str, Any], portfolio: Portfolio) -> None:
        self._arguments = arguments
        self._options: dict[str, Any] = {**options, "subset": None}  # the portfolio holds only those rows
        self._portfolio = portfolio
        self._ranges = _ranges(arguments.range)
        table = portfolio.whole
        offset = expression_for(table, arguments.offset, "offset")
        self._first = parse_formula(arguments.formula, table.names).with_offset(offset)
        self._severity = parse_formula(arguments.severity, table.names) if arguments.severity else None
        if arguments.prior and self._severity is not None and (self._severity.terms or self._severity.groups):
            raise jg.InputError(
                "With --prior the current relativities already price the size of claims, and the terms "
                "of --severity would do so again. Fit the cost with --family tweedie, or give the "
                'severity no terms, as in "cost / N ~ 1".'
            )
        if arguments.mixing and not has_random_effect(arguments.formula, table):
            raise jg.InputError("--mixing needs `(1 | group)` in the formula.")

    @property
    def exposure(self) -> str | None:
        """The column that the proposed premiums are in proportion to, so that the current ones can be too."""
        arguments = self._arguments
        counts_claims = choose_family(arguments.family, arguments.link, {}).counts_claims
        recipe = Recipe.resolve(
            self._first,
            self._portfolio.whole,
            arguments.weights,
            arguments.exposure,
            self._options.get("env"),
            counts_claims,
        )
        unit = recipe.roles.unit(recipe.weights)
        return recipe.weights if unit is None else column_of(unit)

    @property
    def actual(self) -> str | None:
        """The column of the totals that the premiums predict, if the formulas leave no doubt of it."""
        if self._severity is not None:
            return severity_parts(self._severity)[0]
        weights = self._arguments.weights
        parts = ratio_parts(self._first.response)
        if parts is not None and is_weighted_ratio(self._first, weights):
            return column_of(parts[0])
        return column_of(self._first.response) if weights is None else None

    def _bases(self) -> tuple[Any, Any]:
        """Each fit takes those of its own factors. The first takes any other too, and so refuses it."""
        base = self._options["base"]
        if isinstance(base, str) or self._severity is None:
            return base, base
        second = {name: level for name, level in base.items() if _mentions(self._severity, name)}
        first = {
            name: level for name, level in base.items() if name not in second or _mentions(self._first, name)
        }
        return first or "first", second or "first"

    def _fitted(self, current: Tariff | str | None) -> Tariff:
        arguments = self._arguments
        rows = self._portfolio.fitted
        first_base, second_base = self._bases()
        options = {**self._options, "base": first_base}
        if arguments.prior:
            if isinstance(current, str):
                raise jg.InputError(
                    f"--prior needs the current rates, and `{current}` is only a column of premiums. Give "
                    "--current a saved tariff or a rate table."
                )
            options["prior"] = current
        first = fit_model(arguments.formula, rows, options, arguments.mixing)
        severity = None
        if self._severity is not None:
            own = {
                "family": arguments.severity_family or "gamma",
                "link": "log",
                "weights": severity_parts(self._severity)[1],
                "base": second_base,
                **{name: options[name] for name in ("freq_weights", "missing", "device")},
            }
            severity = fit_model(arguments.severity, rows, own)
        return jg.tariff(first, severity, ranges=self._ranges or None, posterior=arguments.posterior)

    def tariff(self, current: Tariff | str | None) -> Tariff:
        arguments = self._arguments
        whole = self._portfolio.whole
        total = None if arguments.rebalance is None else _total(arguments.rebalance, whole, current)
        proposed = self._fitted(current)
        proposed = dataclasses.replace(proposed, notes=(*self._portfolio.notes, *proposed.notes))
        if arguments.loading != 1 or arguments.digits is not None:
            proposed = proposed.adjust(loading=arguments.loading, digits=arguments.digits)
        return proposed if total is None else proposed.rebalance(whole, total)


def _total(text: str, table: Table, current: Tariff | str | None) -> float | str:
    """What `--rebalance` names."""
    if text != _CURRENT or current is None and text in table.names:
        try:
            return text if text in table.names else float(text)
        except ValueError:
            return table.require([text])[0]
    if current is None:
        raise jg.InputError("--rebalance current needs the current prices. Give them with --current.")
    if isinstance(current, str):
        return current
    premiums = current.predict(table, unseen="nan").to_numpy()
    if gaps := np.isnan(premiums).sum():
        raise jg.InputError(
            f"The current tariff has no price for {counted(gaps, 'row')}, so its total is unknown. Leave "
            "them out with --subset, or give --rebalance a number."
        )
    return float(premiums.sum())
