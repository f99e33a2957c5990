"""A quadratic penalty on the coefficients.

It lives on the small matrix, and no pass over the rows sees it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxglm.engine.algebra.information import Covariance, Information


class PenaltyBlock(NamedTuple):
    """One smooth's penalty, a weighted sum of squares of `root` times the coefficients at `columns`.

    A `root` of None is the identity. `weights` has a row for each smoothness, which is `given`, or NaN to be
    chosen.
    """

    columns: np.ndarray
    root: np.ndarray | None
    weights: np.ndarray
    given: np.ndarray

    def rough_parts(self, x: np.ndarray) -> np.ndarray:
        """Of a vector, or of each column of a matrix."""
        return x[self.columns] if self.root is None else self.root @ x[self.columns]

    def pull(self, weighted: np.ndarray, size: int) -> np.ndarray:
        """The gradient of half the penalty, from the rough parts times their weights."""
        result = np.zeros(size)
        result[self.columns] = weighted if self.root is None else self.root.T @ weighted
        return result

    def spread(self, inverse: Covariance) -> Covariance:
        """The covariance of the rough parts. A block with a `root` has no place on the wide diagonal."""
        factor = self.rough_parts(inverse.factor)
        return Covariance(
            inverse.diagonal[self.columns] if self.root is None else np.zeros(len(factor)), factor
        )


@dataclass(frozen=True)
class QuadraticPenalty:
    """x'Sx / 2, where S sums the `blocks` at their `smoothness`, one array for each."""

    blocks: tuple[PenaltyBlock, ...]
    smoothness: tuple[np.ndarray, ...]

    @staticmethod
    def first(blocks: tuple[PenaltyBlock, ...]) -> "QuadraticPenalty":
        return QuadraticPenalty(blocks, tuple(np.nan_to_num(block.given, nan=1.0) for block in blocks))

    @property
    def weights(self) -> list[np.ndarray]:
        return [own @ block.weights for own, block in zip(self.smoothness, self.blocks, strict=True)]

    def at(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and its gradient."""
        value = 0.0
        gradient = np.zeros(len(x))
        for block, weights in zip(self.blocks, self.weights, strict=True):
            rough = block.rough_parts(x)
            value += float(weights @ rough**2) / 2
            gradient += block.pull(weights * rough, len(x))
        return value, gradient

    def added_to(self, information: Information) -> Information:
        diagonal = np.zeros(len(information))
        for block, weights in zip(self.blocks, self.weights, strict=True):
            if block.root is None:
                diagonal[block.columns] += weights
            else:
                information = information.plus_block(
                    block.columns, block.root.T @ (weights[:, None] * block.root)
                )
        return information.plus_diagonal(diagonal)

    def shape(self) -> "QuadraticPenalty":
        """One that leaves the same coefficients free, and weighs all the others alike."""
        pairs = zip(self.blocks, self.weights, strict=True)
        return QuadraticPenalty.first(
            tuple(
                block._replace(weights=(weights[None] > 0) * 1.0, given=np.ones(1))
                for block, weights in pairs
            )
        )

    def shrinkage(self, inverse: Covariance) -> list[float]:
        """The degrees of freedom that each block takes away.

        `inverse` is that of the penalised information.
        """
        pairs = zip(self.blocks, self.weights, strict=True)
        return [float(weights @ block.spread(inverse).variances()) for block, weights in pairs]
