"""Score tests for all the pairs of a Poisson model's factors, from one pass over its rows.

Beside both main effects, `a:b` spans the indicators Z of its cells. Z'u and Z'WX are then totals of sums that
are taken once, for each combination of all the factors' levels. Where this is in any doubt it gives nothing,
and the pair is tested on its own.
"""

import functools
import itertools

import numpy as np
import pandas as pd
from scipy import sparse

from jaxglm.design.coding import Variable, cell_of
from jaxglm.engine.estimation.joint.score import Score
from jaxglm.formula.terms import term_text
from jaxglm.models.fit import Fit, model_of, rows_of, state_of
from jaxglm.models.model import Model
from jaxglm.models.rows import Rows
from jaxglm.runtime.blas import serial_blas

_MOST_COLUMNS = 500
"""Of the model, and of a pair's cells, since the algebra is dense."""
_WELL_CONDITIONED = 1e-5
_ALIASED = 1e-11
_CLEARLY_DISTINCT = 1e-6
"""Bounds on the eigenvalues of an information matrix whose columns have been scaled to length 1."""
_LARGEST_CODE = 2**40

Pair = tuple[Variable, Variable]


def _suits(fit: Fit) -> bool:
    model = model_of(fit)
    if model.joint is not None or model.is_mixed:
        return False
    solution = state_of(fit, "screen").solution
    formula = model.recipe.formula
    return (
        model.requested.variance_is_mean
        and model.family.link.name == "log"
        and formula.intercept
        # A new pair can change how a term of three variables is coded.
        and all(len(term) <= 2 for term in formula.terms)
        and model.coding.size <= _MOST_COLUMNS
        and not solution.directions
        and bool(solution.active.all())
    )


def _factors(model: Model) -> list[Variable]:
    return list({factor.key: factor for term in model.coding.terms for factor in term.factors}.values())


def _pairs(model: Model) -> list[Pair]:
    plain = {factor.key: factor for factor in _factors(model) if factor.contrast is None}
    alone = [term[0].key for term in model.recipe.formula.terms if len(term) == 1]
    pairs = itertools.combinations([plain[key] for key in alone if key in plain], 2)
    return [(first, second) for first, second in pairs if first.size * second.size <= _MOST_COLUMNS]


def _combinations(rows: Rows) -> np.ndarray:
    """Each row's combination of all the factors' levels, numbered from 0."""
    code = np.zeros(len(rows), np.int64)
    for factor in _factors(rows.model):
        if code.max(initial=0) > _LARGEST_CODE:
            code = pd.factorize(code)[0]
        code = code * factor.size + rows.codes[factor.key]
    return pd.factorize(code)[0]


def _summing(groups: np.ndarray, size: int, weights: np.ndarray) -> sparse.csr_array:
    """The matrix that gives each group's weighted total of the rows."""
    count = len(groups)
    return sparse.csc_array((weights, groups, np.arange(count + 1)), shape=(size, count)).tocsr()


def _sums(pairs: list[Pair], rows: Rows) -> tuple[np.ndarray, ...]:
    """X'WX, and then each pair's Z'WX. Each has the scores X'u or Z'u as a last column."""
    coding = rows.model.coding
    prior = rows.frame.counted(rows.weight)
    weight = prior * rows.mean
    score = prior * rows.response - weight
    combination = _combinations(rows)
    size = int(combination.max(initial=-1)) + 1
    example = np.zeros(size, np.intp)
    example[combination] = np.arange(len(rows))
    codes = {key: values[example] for key, values in rows.codes.items()}
    # The factors' columns are the same on all the rows of a combination. Only the numbers need every row.
    numeric = [term for term in coding.terms if term.numerics]
    indicators = coding.rows(codes, size) - coding.rows(codes, size, numeric)
    totals = sparse.diags_array(np.bincount(combination, weight, size)) @ indicators
    own = np.zeros((coding.size, coding.size + 1))
    if numeric:
        numbers = coding.rows(rows.codes, len(rows), numeric)
        by_combination = _summing(combination, size, weight) @ numbers
        own[:, :-1] = (numbers.T @ (sparse.diags_array(weight) @ numbers)).toarray()
        own[:, :-1] += (by_combination.T @ indicators).toarray()
        own[:, -1] = numbers.T @ score
        totals = totals + by_combination
    scores = sparse.csr_array(np.bincount(combination, score, size)[:, None])
    totals = sparse.hstack([totals, scores], format="csr")
    own += (indicators.T @ totals).toarray()
    by_pair = [
        (_summing(cell_of(pair, codes, size), pair[0].size * pair[1].size, np.ones(size)) @ totals).toarray()
        for pair in pairs
    ]
    return (own, *by_pair)


def _pair_score(sums: np.ndarray, root: np.ndarray, left: np.ndarray, dispersion: float) -> Score | None:
    """`root` times its transpose is the inverse of X'WX, and `left` is what the fit left of `root`' X'u."""
    sums = sums[sums[:, 0] > 0]  # the intercept's column holds each cell's weight
    sums = sums / np.sqrt(sums[:, :1])
    explained = sums[:, :-1] @ root
    values, vectors = np.linalg.eigh(np.eye(len(sums)) - explained @ explained.T)
    new = values > _CLEARLY_DISTINCT
    if (np.abs(values[~new]) > _ALIASED).any():
        return None
    scores = vectors[:, new].T @ (sums[:, -1] - explained @ left)
    return Score(float(scores**2 @ (1 / values[new]) + left @ left) / dispersion, int(new.sum()))


def factor_pair_scores(fit: Fit) -> dict[str, Score]:
    """By each interaction's text."""
    model = model_of(fit)
    pairs = _pairs(model) if _suits(fit) else []
    if not pairs:
        return {}
    own, *by_pair = rows_of(fit, "screen").sum(functools.partial(_sums, pairs))
    with serial_blas(_MOST_COLUMNS):
        scale = 1 / np.sqrt(own.diagonal())
        values, vectors = np.linalg.eigh(own[:, :-1] * scale * scale[:, None])
        if values[0] < _WELL_CONDITIONED:
            return {}
        root = scale[:, None] * vectors / np.sqrt(values)
        scores = [_pair_score(sums, root, root.T @ own[:, -1], model.dispersion) for sums in by_pair]
    return {
        term_text((first.node, second.node)): score
        for (first, second), score in zip(pairs, scores, strict=True)
        if score is not None
    }
