"""Write models whose formulas meant something else in format 1, with what they predicted.

Run it with a release that writes format 1 on the path. It rewrites nothing.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxglm as jg

FOLDER = Path(__file__).parent / "version-1" / "old-meanings"
FORMULAS = {
    "empty-band": "y ~ as.numeric(cut(x, c(0, 10, 20, 30, 40)))",
    "numbered-text": "y ~ as.numeric(factor(code)) + as.numeric(relevel(factor(z), ref = 2))",
    "nesting": "y ~ x %in% (b + c) + c",
    "round": "y ~ round(v, 1) + round(x / 20, digits = 1)",
    "relevel": "y ~ relevel(factor(z), ref = 2)",
    "arguments": "y ~ I(x %in% seq(to = 10, length.out = 4)) + cbind(one = v, z)",
}


def rows():
    number = np.arange(60)
    return pd.DataFrame(
        {
            "y": number * 7 % 5 + number % 3 + number % 4,
            "x": np.array([1, 4, 8, 9, 25, 28, 35])[number % 7],
            "v": np.array([0.15, 0.35, 2.45, 0.1])[number % 4],
            "z": number // 2 % 3,
            "code": np.array(["10", "20", "50"])[number // 7 % 3],
            "b": np.array(["p", "q"])[number // 3 % 2],
            "c": np.array(["r", "s"])[number // 5 % 2],
        }
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    predicted = {}
    for name, formula in FORMULAS.items():
        fit = jg.glm(formula, rows())
        fit.save(FOLDER / f"{name}.json")
        predicted[name] = fit.predict(rows()).tolist()
    (FOLDER / "expected.json").write_text(json.dumps(predicted) + "\n")
