"""What a model keeps of its further formulas and its random terms."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np


class RandomTerm(NamedTuple):
    """All the effects of one grouping factor. `effects` are their places among the formula's.

    `covariance` is that of the `columns`, and `estimated` marks its free entries. `factor` has each entry's
    row in the factor of the estimates' covariance.
    """

    name: str
    effects: list[int]
    levels: int
    columns: list[str]
    covariance: np.ndarray
    estimated: np.ndarray
    factor: np.ndarray

    @property
    def is_intercept(self) -> bool:
        return self.columns == ["Intercept"]


@dataclass(frozen=True)
class Joint:
    """`scalars` are the density's, on their free scales, with their rows of the covariance's factor."""

    scalars: np.ndarray
    scalar_factor: np.ndarray
    terms: list[RandomTerm]
    method: Literal["laplace", "quadrature"] | None
    parameter_count: int

    def saved(self) -> dict[str, Any]:
        return {**vars(self), "terms": [term._asdict() for term in self.terms]}

    @staticmethod
    def restored(saved: Mapping[str, Any], width: int) -> "Joint":
        terms = []
        for own in saved["terms"]:
            size = len(own["columns"])
            arrays = {
                "covariance": np.array(own["covariance"], float),
                "estimated": np.array(own["estimated"], bool),
                "factor": np.array(own["factor"], float).reshape(size, size, width),
            }
            terms.append(RandomTerm(**{**own, **arrays}))
        scalars = np.array(saved["scalars"], float)
        factor = np.array(saved["scalar_factor"], float).reshape(len(scalars), width)
        return Joint(scalars, factor, terms, saved["method"], saved["parameter_count"])
