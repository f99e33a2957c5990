"""How well a set of rates ranks the risks: the lift by equal shares of exposure, and the Gini index."""

import numpy as np
import pandas as pd


def lift_and_gini(by_rate: pd.DataFrame, groups: int) -> tuple[pd.DataFrame, float]:
    """From totals in rising order of the rate, among them `exposure` and `actual`. A tie is spread evenly."""
    running = {name: np.append(0, column.cumsum()) for name, column in by_rate.items()}
    exposure = running["exposure"]
    actual = running["actual"]
    ends = np.linspace(0, exposure[-1], groups + 1)
    lift = pd.DataFrame(
        {name: np.diff(np.interp(ends, exposure, sums)) for name, sums in running.items()},
        pd.RangeIndex(1, groups + 1),
    )
    gini = 1 - 2 * np.trapezoid(actual, exposure) / (actual[-1] * exposure[-1]) if actual[-1] else np.nan
    return lift, float(gini)
