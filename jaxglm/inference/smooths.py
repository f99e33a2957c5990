"""The table of a fit's smooths."""

import pandas as pd

from jaxglm.models.fit import Fit, model_of
from jaxglm.models.penalties.reporting import smooth_table


def smooths(fit: Fit) -> pd.DataFrame:
    """Tell how wiggly each smooth is, and whether it is needed at all.

    Parameters
    ----------
    fit : Fit
        A fit whose formula has `s`, `te` or `ti`. Any other gives an empty table.

    Returns
    -------
    pandas.DataFrame
        A row for each smooth, and for each level of its `by`. `edf` is its effective degrees of freedom,
        which are 1 for a straight line. `sp` is its smoothness, or a tuple with one for each margin of `te`
        or `ti`. `pvalue` tests that the smooth is 0. It takes the smoothness as known, so it is approximate.

    References
    ----------
    Wood, S. N. (2013). On p-values for smooth components of an extended generalized additive model.
    *Biometrika* 100(1), 221–228.

    Examples
    --------
    >>> import jaxglm as jg
    >>> rows = {"y": [9, 7, 6, 6, 4, 3, 3, 2], "age": range(20, 60, 5)}
    >>> jg.smooths(jg.glm("y ~ s(age, k = 5)", rows)).edf.round(2).to_dict()
    {'s(age)': 1.0}
    """
    return smooth_table(model_of(fit, "smooths"))
