"""`glm` as a scikit-learn estimator. Only `jaxglm.GLMRegressor` imports this, since it needs an extra."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from jaxglm.data.adapters import library_of
from jaxglm.data.opening import as_table
from jaxglm.data.table import MemoryTable
from jaxglm.engine.solvers.newton import STEP_TOLERANCE
from jaxglm.errors import InputError, missing_extra
from jaxglm.families.catalogue import choose_family
from jaxglm.families.custom import CustomFamily
from jaxglm.models.fit import Fit, model_of
from jaxglm.models.glm import glm
from jaxglm.models.penalties.options import Lasso
from jaxglm.models.residuals import row_figures
from jaxglm.models.rows import Rows, RowSource

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise missing_extra("`GLMRegressor`", "scikit-learn 1.6.1 or later", "sklearn") from error

Features: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike] | ArrayLike


@contextlib.contextmanager
def _checking(argument: str, advice: str = "") -> Iterator[None]:
    """Keeps scikit-learn's own words, which its estimator checks look for."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"`{argument}` cannot be used. {advice}{error}") from error


def _as_frame(X: Features) -> pd.DataFrame:
    """A new frame, to which columns can be added. A table's columns keep their types."""
    library = library_of(X)
    if library.startswith("dask"):
        raise InputError("`X` must be in memory. Call `.compute()` on it, or fit a Dask frame with `jg.glm`.")
    if isinstance(X, pd.DataFrame):
        return X.copy(deep=False)
    is_dict = isinstance(X, Mapping) and not sparse.issparse(X)  # one kind of sparse matrix is a dict too
    if is_dict or library in ("polars", "pyarrow"):
        table = as_table(X)
        assert isinstance(table, MemoryTable)
        return pd.DataFrame({name: table.series(name) for name in table.require(table.names)})
    with _checking("X", "Unless it is a data frame, it must be a matrix of numbers: "):
        return pd.DataFrame(check_array(X, dtype=np.float64, ensure_all_finite="allow-nan", input_name="X"))


def _numbers(values: ArrayLike, argument: str, rows: int) -> np.ndarray:
    """By position, as everywhere in scikit-learn: the index of a Series is ignored."""
    with _checking(argument):
        numbers = check_array(values, ensure_2d=False, dtype=np.float64, copy=True, input_name=argument)
        numbers = column_or_1d(numbers, warn=True)
    if len(numbers) != rows:
        raise InputError(f"`{argument}` has {len(numbers):,} values. Give one for each of the {rows:,} rows.")
    return numbers


def _response(y: ArrayLike, rows: int) -> np.ndarray:
    if y is None:
        raise InputError("`GLMRegressor` requires y to be passed, but the target y is None.")
    return _numbers(y, "y", rows)


def _weights(sample_weight: ArrayLike, rows: int, column: str | None) -> np.ndarray:
    if column is not None:
        raise InputError(f'Both `sample_weight` and `weights="{column}"` give the weights. Leave one out.')
    weights = _numbers(sample_weight, "sample_weight", rows)
    if (weights < 0).any() or not weights.any():
        raise InputError("`sample_weight` must have no weight below zero, and at least one above.")
    return weights


def _right_side(formula: str | None) -> str:
    if formula is None:
        return "."
    if not isinstance(formula, str) or not formula.lstrip().startswith("~"):
        raise InputError(
            '`formula` must start with `~`, as "~ zone + age" does, since y is the response: not '
            f"{formula!r}."
        )
    return formula.lstrip().removeprefix("~").strip()


def _deviance_and_weight(rows: Rows) -> np.ndarray:
    counted = rows.frame.counted
    return np.array([counted(row_figures(rows)["deviance"]).sum(), counted(rows.weight).sum()])


class GLMRegressor(RegressorMixin, BaseEstimator):
    """A scikit-learn regressor that fits `glm`. It needs the `sklearn` extra.

    The arguments after `family` are those of `glm`, and the columns that they name are columns of X. So
    `alpha` is a negative binomial's overdispersion, and a penalty is given as `penalty`.

    Parameters
    ----------
    formula : str, optional
        A one-sided formula, such as `"~ zone + ns(age, 3)"`. An array's columns are `x0`, `x1` and so on.
        The default is `"~ ."`: every column but those of `weights`, `exposure` and `freq_weights`.
    family : str or custom family, default "poisson"
        The response's distribution, as in `glm`.
    link, power, alpha : optional
        The link, and a fixed parameter of the family.
    weights, exposure, offset, subset, freq_weights : str, optional
        Columns of X with a part other than a term's.
    base, missing, env : optional
        The base levels, what becomes of rows with a missing value, and names for the formula.
    solver, device, start, tol, max_iter : optional
        How the maximum is found.
    penalty, monotone, restrict : optional
        A lasso, and constraints.
    zero, hurdle, dispersion : str, optional
        Further formulas.
    prior : Tariff or Fit, optional
        The current rates, from which the changes are fitted.

    Attributes
    ----------
    fit_ : Fit
        The fitted model, with its coefficients and summary.
    n_iter_ : int
        The number of steps that the solver took.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : numpy.ndarray
        Their names, if X had names.

    Examples
    --------
    >>> import jaxglm as jg
    >>> X = {"zone": list("aabb"), "years": [1, 2, 2, 2]}
    >>> model = jg.GLMRegressor("~ zone", exposure="years").fit(X, [1, 2, 6, 7])
    >>> model.predict(X).round(4).tolist()
    [1.0, 2.0, 6.5, 6.5]
    """

    # With metadata routing on, weights reach both methods without being asked for.
    __metadata_request__fit = {"sample_weight": True}
    __metadata_request__score = {"sample_weight": True}

    def __init__(
        self,
        formula: str | None = None,
        family: str | CustomFamily = "poisson",
        *,
        link: str | None = None,
        weights: str | None = None,
        exposure: str | None = None,
        power: float | None = None,
        alpha: float | None = None,
        base: str | Mapping[str, Any] = "first",
        missing: str = "drop",
        env: Mapping[str, Any] | None = None,
        solver: str = "auto",
        device: Any = None,
        offset: str | None = None,
        subset: str | None = None,
        freq_weights: str | None = None,
        start: Mapping[str, float] | pd.Series | Sequence[float] | np.ndarray | Fit | None = None,
        tol: float = STEP_TOLERANCE,
        max_iter: int | None = None,
        penalty: Lasso | None = None,
        monotone: Mapping[str, str] | None = None,
        restrict: Mapping[str, Any] | None = None,
        zero: str | None = None,
        hurdle: str | None = None,
        dispersion: str | None = None,
        prior: Any = None,
    ) -> None:
        self.formula = formula
        self.family = family
        self.link = link
        self.weights = weights
        self.exposure = exposure
        self.power = power
        self.alpha = alpha
        self.base = base
        self.missing = missing
        self.env = env
        self.solver = solver
        self.device = device
        self.offset = offset
        self.subset = subset
        self.freq_weights = freq_weights
        self.start = start
        self.tol = tol
        self.max_iter = max_iter
        self.penalty = penalty
        self.monotone = monotone
        self.restrict = restrict
        self.zero = zero
        self.hurdle = hurdle
        self.dispersion = dispersion
        self.prior = prior

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "drop"
        # The checks take a good score to be above 0.5, which a negated deviance never is.
        tags.regressor_tags.poor_score = True
        with contextlib.suppress(InputError):  # a wrong family is for `fit` to report
            tags.target_tags.positive_only = choose_family(self.family, self.link, {}).family.support.low >= 0
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def _table(self, X: Features, reset: bool) -> pd.DataFrame:
        frame = _as_frame(X)
        with _checking("X"):
            validate_data(self, frame, reset=reset, skip_check_array=True)
        numbered = [f"x{place}" for place in range(self.n_features_in_)]
        frame.columns = list(getattr(self, "feature_names_in_", numbered))
        return frame

    def _unused(self, name: str, table: pd.DataFrame) -> str:
        """A name for a new column, which no formula can reach by accident."""
        texts = [value for value in self.get_params(deep=False).values() if isinstance(value, str)]
        while name in table.columns or any(name in text for text in texts):
            name += "_"
        return name

    def fit(self, X: Features, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : table or array
            A pandas, Polars or Arrow table, a dict of columns, or a dense matrix of numbers.
        y : array
            A number for each row of X, in the same order.
        sample_weight : array, optional
            Prior weights, such as the exposure behind a rate. They cannot go with `weights`.

        Returns
        -------
        GLMRegressor
            This estimator.

        Examples
        --------
        >>> import jaxglm as jg
        >>> model = jg.GLMRegressor().fit([[0], [0], [1], [1]], [1, 4, 3, 3.5], sample_weight=[2, 1, 2, 2])
        >>> model.predict([[0], [1]]).round(4).tolist()
        [2.0, 3.25]
        """
        # A failed fit must not leave the earlier model behind the new columns' names.
        self.__dict__.pop("fit_", None)
        options = self.get_params(deep=False)
        terms = _right_side(options.pop("formula"))
        table = self._table(X, reset=True)
        self._response_name = self._unused("response", table)
        self._weight_name = self._unused("sample_weight", table)
        table[self._response_name] = _response(y, len(table))
        if sample_weight is not None:
            table[self._weight_name] = _weights(sample_weight, len(table), self.weights)
            options["weights"] = self._weight_name
        self.fit_ = glm(f"{self._response_name} ~ {terms}", table, **options)
        self.n_iter_ = self.fit_.iterations
        return self

    def predict(self, X: Features) -> np.ndarray:
        """Predict each row's mean, with its exposure and offsets.

        Parameters
        ----------
        X : table or array
            The same columns as in `fit`, in the same order.

        Returns
        -------
        numpy.ndarray
            The means, with NaN where an input is missing.

        Examples
        --------
        >>> import jaxglm as jg
        >>> model = jg.GLMRegressor(exposure="years").fit({"years": [1, 1, 2, 2]}, [1, 2, 6, 3])
        >>> model.predict({"years": [10]}).round(4).tolist()
        [20.0]
        """
        check_is_fitted(self)
        return self.fit_.predict(self._table(X, reset=False)).to_numpy(copy=True)

    def score(self, X: Features, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Give minus the mean deviance: the family's deviance over the sum of the weights. Higher is better.

        The deviance is at the fit's own `alpha` or `power`, so it compares only models that share those and
        the family. Rows with a missing value are left out, with a warning. `subset` is not applied.

        Parameters
        ----------
        X : table or array
            The same columns as in `fit`, in the same order.
        y : array
            A number for each row of X.
        sample_weight : array, optional
            Prior weights. The default is the column `weights`, or else 1 for each row.

        Returns
        -------
        float
            The score, which is 0 for a perfect prediction.

        Examples
        --------
        >>> import jaxglm as jg
        >>> X = {"years": [1, 1, 2, 2]}
        >>> rates = [1, 2, 3, 1.5]
        >>> round(jg.GLMRegressor(weights="years").fit(X, rates).score(X, rates), 4)
        -0.2922
        """
        check_is_fitted(self)
        table = self._table(X, reset=False)
        table[self._response_name] = _response(y, len(table))
        model = model_of(self.fit_, "predict")
        column = None if model.recipe.weights == self._weight_name else model.recipe.weights
        if sample_weight is not None:
            table[self._weight_name] = _weights(sample_weight, len(table), column)
            # The score may have weights although the fit had none.
            recipe = dataclasses.replace(model.recipe, weights=self._weight_name)
            model = dataclasses.replace(model, recipe=recipe)
        else:
            table[self._weight_name] = 1.0
        deviance, weight = RowSource.of(model, as_table(table), "score").sum(_deviance_and_weight)
        return float(-deviance / weight)
