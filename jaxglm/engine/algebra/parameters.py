"""Which entries of the parameter vector are what."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class ParameterLayout:
    """The vector holds the mean's coefficients, then the random effect's parameters, then the family's.

    All but the coefficients are on scales without bounds, such as the log of a variance.
    """

    coefficient_count: int
    random_count: int = 0
    family_count: int = 0

    @property
    def size(self) -> int:
        return self.coefficient_count + self.random_count + self.family_count

    @property
    def mean(self) -> slice:
        return slice(0, self.coefficient_count)

    @property
    def random(self) -> slice:
        return slice(self.coefficient_count, self.coefficient_count + self.random_count)

    @property
    def family(self) -> slice:
        return slice(self.random.stop, self.size)

    @property
    def others(self) -> slice:
        """Every parameter that is no coefficient."""
        return slice(self.coefficient_count, self.size)

    def join(self, mean: np.ndarray, others: np.ndarray | float) -> np.ndarray:
        vector = np.empty(self.size, mean.dtype)
        vector[self.mean] = mean
        vector[self.others] = others
        return vector
