"""The bootstrap and cross-validation. The rows stay encoded, and only their repeat counts change."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from tqdm import trange

from jaxglm.display import Document, Printable
from jaxglm.errors import InputError, check_count, check_fraction, counted, listing, warn
from jaxglm.models.build import fitted_parameters
from jaxglm.models.fit import Fit, check_seed, rows_of, state_of
from jaxglm.models.model import Estimates
from jaxglm.models.penalties.solving import solve_penalised_repeated
from jaxglm.models.residuals import row_figures
from jaxglm.models.rows import Rows
from jaxglm.models.state import FitState, solve_repeated
from jaxglm.models.status import warn_unless_converged
from jaxglm.runtime.parts import Parts


class _Units:
    """What is drawn: rows, or groups of them."""

    def __init__(self, fit: Fit, group: str | list[str] | None, question: str) -> None:
        self.source = rows_of(fit, question)
        self.model = self.source.model
        self.state = state_of(fit, question)
        self.ends = np.cumsum(self.source.frames.gather(lambda frame: frame.size))[:-1]
        self.count = fit.nobs
        self.members: np.ndarray | None = None
        if group is not None:
            source, grouping = self.source.grouped(group, "group")
            cells, self.members = np.unique(
                np.concatenate(source.frames.gather(grouping.cells)), return_inverse=True
            )
            self.count = len(cells)
        if self.count < 2:
            raise InputError(f"`{question}` needs at least two rows or groups to draw from.")

    def by_block(self, values: np.ndarray) -> Parts[np.ndarray]:
        return Parts(np.split(values if self.members is None else values[self.members], self.ends))

    def refit(self, repeats: np.ndarray) -> FitState:
        solve = solve_repeated if self.model.penalisation is None else solve_penalised_repeated
        return solve(self.state, self.by_block(repeats))


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Printable):
    """The result of `bootstrap`. It prints as its table.

    Attributes
    ----------
    table : pandas.DataFrame
        For each coefficient and estimated parameter: the original fit's `estimate`, the standard deviation
        `se` of the finite draws, and the percentile limits `lower` and `upper`.
    draws : pandas.DataFrame
        A row of estimates for each resample. It is NaN where the fit did not converge, or the resample does
        not determine the coefficient.

    Examples
    --------
    >>> import jaxglm as jg
    >>> jg.bootstrap(jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}), n=20).draws.shape
    (20, 1)
    """

    table: pd.DataFrame
    draws: pd.DataFrame

    def _document(self) -> Document:
        return Document(f"Bootstrap, {counted(len(self.draws), 'resample')}", tables=[("", self.table)])


def _draw(state: FitState, original: Estimates, extras: list[str]) -> np.ndarray:
    size = len(original.finite)
    if not state.solution.converged:
        return np.full(size + len(extras), np.nan)
    estimates = state.coordinates.estimates(None)
    coefficients = estimates.coefficients.copy()
    # Without its base level, a whole factor and the intercept would mean something else.
    rows = sparse.eye_array(size, format="csr")
    coefficients[estimates.undetermined(rows) & ~original.undetermined(rows) & np.isfinite(coefficients)] = (
        np.nan
    )
    found = fitted_parameters(state) if extras else {}
    return np.append(coefficients, [found[name].value for name in extras])


def bootstrap(
    fit: Fit, n: int = 200, seed: int | None = 0, *, group: Any = None, level: float = 0.95
) -> Bootstrap:
    """Measure the estimates' uncertainty by fitting again to samples drawn with replacement.

    Each sample has as many rows, or groups, as the fit. Levels, knots and bases stay those of the fit.

    Parameters
    ----------
    fit : Fit
        A fit from `glm`.
    n : int, default 200
        The number of samples, at least 2.
    seed : int or None, default 0
        The seed of the random draws. None gives new ones each time.
    group : str or list of str, optional
        The column, or columns, whose groups are drawn whole, such as a policy's number. The default draws
        rows.
    level : float, default 0.95
        The limits are the draws' quantiles at `(1 - level) / 2` and `(1 + level) / 2`, taken outward to the
        nearest draw.

    Returns
    -------
    Bootstrap
        Its `table` has `estimate`, `se`, `lower` and `upper`, and its `draws` have a row for each sample.

    Warns
    -----
    FitWarning
        If some samples give no finite estimate, as where a thin level has no claims in them.

    Examples
    --------
    >>> import jaxglm as jg
    >>> jg.bootstrap(jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}), n=20).table.round(2)
               estimate    se  lower  upper
    Intercept      1.39  0.48   0.22   1.83
    """
    check_count("n", n, 2)
    check_seed(seed)
    check_fraction("level", level)
    units = _Units(fit, group, "bootstrap")
    generator = np.random.default_rng(seed)
    rows = []
    extras = [name for name, extra in units.model.parameters.items() if extra.estimated]
    for _ in trange(n, desc="bootstrap", leave=False, disable=None):
        repeats = np.bincount(generator.integers(units.count, size=units.count), minlength=units.count)
        rows.append(_draw(units.refit(repeats), units.model.estimates, extras))
    estimate = pd.concat([fit.coef, fit.params.estimate[extras]])
    draws = pd.DataFrame(rows, columns=estimate.index)
    finite = draws.where(np.isfinite(draws))
    if len(lacking := estimate.index[finite.isna().any() & np.isfinite(estimate)]):
        warn(
            f"Some resamples gave no finite estimate of {listing(f'`{name}`' for name in lacking)}, "
            "as where a thin level had "
            "no rows or no claims. Their `se` leaves those out, and is too small. "
            "Merge levels with `group()`."
        )
    tail = (1 - level) / 2
    limits = {
        "lower": draws.quantile(tail, interpolation="lower"),
        "upper": draws.quantile(1 - tail, interpolation="higher"),
    }
    return Bootstrap(pd.DataFrame({"estimate": estimate, "se": finite.std(), **limits}), draws)


def cross_validate(fit: Fit, k: int = 5, seed: int | None = 0, *, group: Any = None) -> pd.DataFrame:
    """Measure how well the model predicts rows that it was not fitted to.

    The rows are dealt at random into `k` folds, and each fold is predicted by a fit to the others. Levels,
    knots and bases are those of the whole fit. Each fold's fit keeps any constraints, and chooses its own
    smoothness.

    Parameters
    ----------
    fit : Fit
        A fit from `glm`.
    k : int, default 5
        The number of folds, from 2 to the number of rows or groups.
    seed : int or None, default 0
        The seed of the random draws. None gives new ones each time.
    group : str or list of str, optional
        The column, or columns, whose groups each stay in one fold, such as a policy's number.

    Returns
    -------
    pandas.DataFrame
        A row for each fold, numbered from 1: its number of `rows`, their `deviance`, `mean_deviance` (per
        row), and their `actual` and `expected` totals. What needs a fit that did not converge is NaN.

    Examples
    --------
    >>> import jaxglm as jg
    >>> fit = jg.glm("y ~ 1", {"y": [1, 2, 6, 7]})
    >>> jg.cross_validate(fit, k=2).round(2)  # doctest: +NORMALIZE_WHITESPACE
          rows  deviance  mean_deviance  actual  expected
    fold
    1        2     11.54           5.77     3.0      13.0
    2        2     18.20           9.10    13.0       3.0
    """
    check_count("k", k, 2)
    check_seed(seed)
    units = _Units(fit, group, "cross_validate")
    rows = []
    guessed = 0
    if k > units.count:
        raise InputError(f"`k` is {k:,}, but there are only {units.count:,} rows or groups. Lower it.")
    folds = np.random.default_rng(seed).permutation(units.count) % k

    def held_out(rows: Rows, own: np.ndarray) -> np.ndarray:
        estimates = rows.model.estimates
        unknown = (
            estimates.undetermined(rows.design) | np.isinf(rows.link)
            if estimates.aliased.any()
            else np.zeros(len(rows))
        )
        columns = (row_figures(rows)["deviance"], rows.claims, rows.expected, unknown)
        return np.array([own.sum(), *(column[own].sum() for column in columns)])

    statuses = []
    for fold in trange(k, desc="folds", leave=False, disable=None):
        state = units.refit(folds != fold)
        fitted: dict[str, Any] = {
            "estimates": state.coordinates.estimates(None),
            "family": state.solution.held.family,
            "theta": state.solution.fitted.theta,
        }
        source = dataclasses.replace(units.source, model=dataclasses.replace(units.model, **fitted))
        *sums, unknown = source.map(held_out, units.by_block(folds == fold)).sum(lambda sums: sums)
        statuses.append(state.solution.status)
        rows.append(sums if state.solution.converged else [sums[0], np.nan, sums[2], np.nan])
        guessed += unknown
    table = pd.DataFrame(
        rows, pd.RangeIndex(1, k + 1, name="fold"), ["rows", "deviance", "actual", "expected"]
    ).astype({"rows": int})
    failed = counted(table.deviance.isna().sum(), "fold")
    warn_unless_converged(statuses, f"In {failed}, the fit", "Those figures are NaN.")
    if guessed:
        warn(
            f"{counted(guessed, 'held-out row')} lay in levels with no rows or no claims in the other "
            "folds. Merge levels with `group()`."
        )
    table.insert(2, "mean_deviance", table.deviance / table.rows)
    return table
