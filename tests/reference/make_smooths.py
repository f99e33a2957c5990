"""Write `smooths.json`, mgcv's fits at a given smoothness. It needs `Rscript` with mgcv.

python tests/reference/make_smooths.py
"""

import json
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd

NEIGHBOURS = {
    f"g{i:02d}": [f"g{j:02d}" for j in (i - 1, i + 1) if 0 <= j < 12 and (i < 6) == (j < 6)]
    for i in range(12)
}
"""Two islands, each a row of six areas."""

TERMS = [
    's(x, bs = "cr", sp = 10)',
    's(x, bs = "cc", sp = 10)',
    's(x, bs = "ps", m = c(2, 1), sp = 1)',
    "s(x, k = 5, fx = TRUE)",
    'te(x, z, bs = c("ps", "tp"), sp = c(1, 5))',
    'te(x, z, bs = c("cc", "cr"), k = c(5, 4), sp = c(1, 5))',
    'ti(x, z, bs = c("tp", "ps"), sp = c(1, 5))',
    's(x, by = z, bs = "cr", sp = 10)',
    'o + s(x, by = o, bs = "cr", sp = 10)',
    's(f, z, bs = "re", sp = 20)',
    's(z, f, bs = "re", sp = 20)',
    's(f, a, bs = "re", sp = 20)',
    's(f, bs = "mrf", xt = list(nb = nb), sp = 50)',
    's(f, by = z, bs = "mrf", xt = list(nb = nb), sp = 50)',
    '0 + s(x, bs = "cr", sp = 10)',
]
SCRIPT = """
suppressMessages(library(mgcv))
d <- read.csv(file("stdin"), stringsAsFactors = TRUE)
d$o <- ordered(d$a)
nb <- lapply(0:11, function(i) {j <- c(i - 1, i + 1); j[j >= 0 & j < 12 & (i < 6) == (j < 6)] + 1})
names(nb) <- levels(d$f)
fit <- gam(n ~ TERMS + offset(log(t)), poisson, d, control = list(epsilon = 1e-12))
cat(sprintf("%.10g", c(deviance(fit), sum(fit$edf), predict(fit, se.fit = TRUE)$se.fit[1:3])))
"""


def policies():
    generator = np.random.default_rng(1)
    size = 1500
    rows = pd.DataFrame(
        {
            "x": generator.uniform(0, 1, size).round(2),
            "z": generator.uniform(-1, 2, size).round(1),
            "a": generator.choice(list("pqr"), size),
            "g": generator.integers(0, 12, size),
            "t": generator.uniform(0.3, 1, size),
            "w": generator.integers(1, 4, size),
        }
    )
    curves = 0.6 * np.sin(6 * rows.x) + 0.3 * rows.z**2
    mean = np.exp(curves - 0.3 + 0.3 * (rows.a == "q") + 0.3 * np.sin(rows.g / 2))
    return rows.assign(
        n=generator.poisson(rows.t * mean * generator.gamma(3, 1 / 3, size)),
        y=generator.gamma(3, mean / 3),
        f=[f"g{area:02d}" for area in rows.g],
        o=pd.Categorical(rows.a, ordered=True),
    )


def from_mgcv(terms):
    """The deviance, the effective degrees of freedom, and the errors of the first three linear predictors."""
    command = ["Rscript", "-e", SCRIPT.replace("TERMS", terms)]
    printed = subprocess.check_output(command, input=policies().to_csv(index=False), text=True)
    return [float(number) for number in printed.split()]


if __name__ == "__main__":
    lines = [f" {json.dumps(terms)}: {from_mgcv(terms)}" for terms in TERMS]
    Path(__file__).with_name("smooths.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
