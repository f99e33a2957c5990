"""A rating engine that follows the manual. It reads an exported table, and uses none of jaxglm's code."""

import csv
import math
import re
from bisect import bisect_right
from collections import defaultdict

import openpyxl
import pandas as pd


def read_csv(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        rows = csv.DictReader(file)
        return [
            {name: re.sub(r"^'(?=['=+@-])", "", cell) or None for name, cell in row.items()} for row in rows
        ]


def read_workbook(path):
    with open(path, "rb") as file:
        names, *rows = openpyxl.load_workbook(file, read_only=True)["Rates"].iter_rows(values_only=True)
    return [dict(zip(names, row, strict=False)) for row in rows]


def _edge(cell):
    try:
        return float(cell)
    except (TypeError, ValueError):
        return pd.Timestamp(cell).value


def _matches(row, suffix, value):
    match = row[f"match{suffix}"]
    if match == "missing" or pd.isna(value):
        return match == "missing" and pd.isna(value)
    if match == "label":
        return str(row[f"label{suffix}"]) == str(value)
    if match != "band":
        return match == "value"
    value = value.value if isinstance(value, pd.Timestamp) else value
    low, high, closed = _edge(row[f"from{suffix}"]), _edge(row[f"to{suffix}"]), row[f"closed{suffix}"]
    at_low = value == low and closed in ("left", "both")
    at_high = value == high and closed in ("right", "both")
    return low < value < high or at_low or at_high


def _grouped(rows, suffixes):
    """A tree with a level for each column of a term. Each key is a row that holds it, and a branch."""
    if not suffixes:
        (row,) = rows
        return math.log(float(row["relativity"]))
    names = [f"{name}{suffixes[0]}" for name in ("match", "label", "value", "from", "to")]
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row.get(name) for name in names)].append(row)
    return [(own[0], _grouped(own, suffixes[1:])) for own in groups.values()]


def _log_relativity(tree, suffixes, policy):
    if not suffixes:
        return tree
    suffix, rest = suffixes[0], suffixes[1:]
    value = policy[tree[0][0][f"column{suffix}"]]
    found = [pair for pair in tree if _matches(pair[0], suffix, value)]
    found = found or [pair for pair in tree if pair[0][f"match{suffix}"] == "otherwise"]
    if not found:
        return math.nan
    if found[0][0][f"match{suffix}"] != "value":
        ((_, branch),) = found
        own = _log_relativity(branch, rest, policy)
        # A cell whose first column is known and whose second is new matches no other row either.
        others = [branch for row, branch in tree if row[f"match{suffix}"] == "otherwise"]
        return _log_relativity(others[0], rest, policy) if math.isnan(own) and others else own
    points = [float(row[f"value{suffix}"]) for row, _ in found]
    if not points[0] <= value <= points[-1]:
        return math.nan
    place = bisect_right(points, value) - 1
    below = _log_relativity(found[place][1], rest, policy)
    if points[place] == value:
        return below
    share = (value - points[place]) / (points[place + 1] - points[place])
    return (1 - share) * below + share * _log_relativity(found[place + 1][1], rest, policy)


def premiums(rows, policies):
    """NaN where the table has no price."""
    base, *others = rows
    by_term = defaultdict(list)
    for row in others:
        by_term[row["term"]].append(row)
    terms = []
    for own in by_term.values():
        suffixes = [
            name[len("match") :] for name, cell in own[0].items() if name.startswith("match") and cell
        ]
        terms.append((_grouped(own, suffixes), suffixes))
    result = []
    for policy in policies.to_dict("records"):
        exposure = policy[base["exposure_column"]] if base.get("exposure_column") else 1
        logs = [_log_relativity(tree, suffixes, policy) for tree, suffixes in terms]
        result.append(exposure * float(base["relativity"]) * math.exp(sum(logs)))
    return result
