"""The variances and correlations of a model's random effects, with their standard errors."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxglm.models.joint.record import RandomTerm

_PERFECT = 1 - 1e-10


def variances_of(term: RandomTerm) -> Iterator[tuple[tuple[str, str], float, float]]:
    for i, column in enumerate(term.columns):
        yield (term.name, column), term.covariance[i, i], float(np.linalg.norm(term.factor[i, i])) or np.nan


def correlations_of(term: RandomTerm) -> Iterator[tuple[tuple[str, str], float, float]]:
    for i, j in itertools.combinations(range(len(term.columns)), 2):
        if not term.estimated[i, j]:
            continue
        first, second = term.covariance[i, i], term.covariance[j, j]
        value = error = np.nan
        if first and second:
            value = term.covariance[i, j] / np.sqrt(first * second)
            row = (
                term.factor[i, j] / np.sqrt(first * second)
                - value * (term.factor[i, i] / first + term.factor[j, j] / second) / 2
            )
            error = (float(np.linalg.norm(row)) or np.nan) if abs(value) < _PERFECT else np.nan
            value = value if abs(value) < _PERFECT else np.sign(value)
        yield (term.name, f"cor({term.columns[i]}, {term.columns[j]})"), value, error
