"""The real portfolios and R's results on them, found through JAXGLM_SHARED."""

import functools
import json
import os
import re
from pathlib import Path

import pandas as pd
import pytest


def shared_path(*parts):
    if not os.environ.get("JAXGLM_SHARED"):
        pytest.skip("JAXGLM_SHARED is not set, so the real portfolios and R's results are not at hand")
    return Path(os.environ["JAXGLM_SHARED"], *parts)


@functools.cache
def portfolio(name):
    return pd.read_csv(shared_path("data", f"{name}.csv.gz"))


def reference(name):
    return json.loads(shared_path("reference", f"{name}.json").read_text())


def bus_companies():
    return portfolio("swbus").query("IDpol != 'N145'").assign(duration=lambda d: d.Exposure / 365.25)


def as_in_r(name):
    """Both sides' coefficient names, reduced to a common spelling."""
    name = re.sub(r'relevel\((.*), ref = "\w+"\)', r"\1", name)
    name = re.sub(r"factor\((\w+)\)", r"\1", name).replace("True", "TRUE")
    return re.sub(r"[][() ]", "", name)
