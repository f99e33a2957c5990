"""One row's rate in a rate table, from what earlier rows with the same values found there."""

import functools

from jaxglm.actuarial.tariff.tabled import TabledRates
from jaxglm.data.one_row import OneRow
from jaxglm.errors import InputError
from jaxglm.models.quoting import Memory


class TableQuoter:
    def __init__(self, rates: TabledRates) -> None:
        self.base = rates.base
        self.terms = [(term, Memory[float]()) for term in rates.terms]

    def rate(self, row: OneRow) -> float | None:
        """None for a row that the table cannot read, and NaN for one that it does not list."""
        rate = self.base
        for term, memory in self.terms:
            key = tuple(row.fingerprint(slot.column) for slot in term.slots)
            if (relativity := memory.get(key)) is None:
                try:
                    found = term.map(functools.partial(term.applied, term.relativity), row)
                except InputError:
                    return None
                relativity = float(found.load(0)[0])
                memory.keep(key, relativity)
            rate *= relativity
        return rate
