"""A fit's measures of goodness of fit, in one table."""

import numpy as np
import pandas as pd

from jaxglm.models.fit import Fit, model_of


def goodness_of_fit(fit: Fit) -> pd.DataFrame:
    """Give the deviance and Pearson's statistic, plain and scaled, with the log-likelihood, AIC and BIC.

    A scaled statistic is the plain one over `fit.dispersion`. For a Poisson fit, a `ratio` of Pearson's
    statistic well above 1 points to overdispersion. The deviance's ratio does not, if the rows expect few
    claims: it is then below 1 even for the true model. With `zero`, `hurdle` or `dispersion`, each row is
    already over its own dispersion, so the scaled statistics are the plain ones.

    Parameters
    ----------
    fit : Fit
        Any fit, or a saved one.

    Returns
    -------
    pandas.DataFrame
        The rows `deviance`, `scaled_deviance`, `pearson`, `scaled_pearson`, `loglik`, `aic` and `bic`. Each
        has its `value`, and the first four have the residual `df` and `ratio` = value / df. What a fit lacks
        is NaN: the last three for a quasi-Poisson, and Pearson's statistic, `df` and `ratio` for a fit with a
        random effect. So is the deviance, unless that effect is a count model's lone intercept.

    Examples
    --------
    >>> import jaxglm as jg
    >>> fit = jg.glm("y ~ 1", {"y": [1, 2, 6, 7]})
    >>> jg.goodness_of_fit(fit).round(2)  # doctest: +NORMALIZE_WHITESPACE
                      df  value  ratio
    criterion
    deviance         3.0   7.16   2.39
    scaled_deviance  3.0   7.16   2.39
    pearson          3.0   6.50   2.17
    scaled_pearson   3.0   6.50   2.17
    loglik           NaN  -9.62    NaN
    aic              NaN  21.23    NaN
    bic              NaN  20.62    NaN
    """
    model = model_of(fit, "goodness_of_fit")
    # An exact fit has a dispersion of 0, and nothing to scale.
    dispersion = fit.dispersion or np.nan
    if model.joint is not None:  # each row is already over its own dispersion
        dispersion = 1.0
    misfits = {
        "deviance": fit.deviance,
        "scaled_deviance": fit.deviance / dispersion,
        "pearson": fit.pearson,
        "scaled_pearson": fit.pearson / dispersion,
    }
    values = pd.Series({**misfits, "loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic}, dtype=float)
    # Rows that share a random effect are not independent, so their number is no yardstick for the deviance.
    df = pd.Series(np.nan if model.is_mixed else fit.df_resid, list(misfits), float).reindex(values.index)
    table = pd.DataFrame({"df": df, "value": values, "ratio": values / df.where(df > 0)})
    return table.rename_axis("criterion")
