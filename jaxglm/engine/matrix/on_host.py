"""A design whose rows are all in memory, as a matrix that vectors are multiplied by."""

import numpy as np

from jaxglm.engine.matrix.chunks import Columns
from jaxglm.engine.matrix.design import Design


class HostDesign:
    def __init__(self, design: Design) -> None:
        self.layout = design.layout
        self.chunks: list[Columns] = [
            chunk.trimmed() for block in design.parts.gather(lambda own: own) for chunk in block
        ]
        self.ends = np.cumsum([len(chunk.response) for chunk in self.chunks])[:-1]
        self.offset = self.column("offset")

    def column(self, name: str) -> np.ndarray:
        return np.concatenate([getattr(chunk, name) for chunk in self.chunks])

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """X b, without the offset."""
        tables = self.layout.tables(coefficients)
        return np.concatenate([self.layout.multiply(tables, chunk) for chunk in self.chunks])

    def transposed(self, vector: np.ndarray) -> np.ndarray:
        """X'v."""
        result = np.zeros(self.layout.size)
        for chunk, own in zip(self.chunks, np.split(vector, self.ends), strict=True):
            for loading in self.layout.loadings:
                code, values = loading.group.operand(chunk)
                if code is None:
                    sums = own.sum(keepdims=True) if values is None else values @ own
                else:
                    weighted = [own] if values is None else values * own
                    sums = np.column_stack(
                        [np.bincount(code, column, loading.group.size) for column in weighted]
                    ).ravel()
                result[loading.columns] += loading.fold(sums)
        return result
