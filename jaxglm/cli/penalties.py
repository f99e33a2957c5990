"""The command line's flags for a lasso, for constraints and for a map's neighbours."""

import argparse
import json
import re
from pathlib import Path
from typing import Any

import pandas as pd

import jaxglm as jg
from jaxglm.data.labels import label_text
from jaxglm.models.penalties.options import Lasso

_LASSO = ("strength", "l1_ratio", "rule", "folds", "free")
_DRAWS = ("group", "seed")
_RESTRICTION = re.compile(r"(?P<name>.+?)(?:\[(?P<level>.*)\])?\s*=(?P<limits>[^=\]]*)")
_NAMED_FILE = re.compile(r"(?P<name>[^\W\d]\w*)=(?P<path>.+)")
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]*")

Limits = float | tuple[float | None, float | None]


def add_penalty_flags(parser: argparse.ArgumentParser, with_draws: bool = True) -> None:
    """A command that draws a hold-out too has a --group and a --seed of its own, which imply no lasso."""
    add = parser.add_argument_group("lasso, ridge and elastic net; each flag implies --lasso").add_argument
    add("--lasso", action="store_true", help="penalise the coefficients")
    add("--strength", metavar="NUMBERS", help="one, or a path with commas between (default: a path of 100)")
    add("--l1-ratio", type=float, metavar="SHARE", help="1 is the lasso (the default), and 0 is ridge")
    add("--rule", choices=("min", "1se", "aic", "bic"), help="chooses from the path (default: min)")
    add("--folds", metavar="COUNT|COLUMN", help="random folds, or a column that holds them (default: 5)")
    add("--free", action="append", metavar="TERM", help="a term that is not penalised; may be repeated")
    if with_draws:
        add("--group", metavar="COLUMN", help="keeps its rows together in a random fold")
        add("--seed", type=int, help="of the random folds (default: 0)")
    add = parser.add_argument_group("constraints and maps; each flag may be repeated").add_argument
    add(
        "--monotone", action="append", default=[], metavar="COLUMN=DIRECTION", help="increasing or decreasing"
    )
    add(
        "--restrict",
        action="append",
        default=[],
        metavar="NAME=LIMITS",
        help="fix or bound a relativity, as in 'zone[2]=1.1', 'zone[3]=0.9:1.3' or 'power=:1.02'",
    )
    add(
        "--neighbours",
        action="append",
        default=[],
        metavar="[NAME=]PATH",
        help="a table of borders or a JSON file, for xt = list(nb = NAME) (default name: nb)",
    )


def _lasso(arguments: argparse.Namespace, with_draws: bool) -> Lasso | None:
    given = {name: value for name in _LASSO + _DRAWS if (value := getattr(arguments, name)) is not None}
    if not arguments.lasso and not (given if with_draws else given.keys() - _DRAWS):
        return None
    if "strength" in given:
        try:
            strengths = [float(number) for number in arguments.strength.split(",")]
        except ValueError:
            raise jg.InputError(
                f"--strength takes a number, or several with commas between them, not {arguments.strength!r}."
            ) from None
        given["strength"] = strengths if len(strengths) > 1 else strengths[0]
    if "folds" in given and _PLAIN_INTEGER.fullmatch(arguments.folds):
        given["folds"] = int(arguments.folds)
    return jg.lasso(**given)


def _monotone(pairs: list[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for pair in pairs:
        name, _, direction = (part.strip() for part in pair.rpartition("="))
        if not name:
            raise jg.InputError(f"--monotone takes COLUMN=increasing or COLUMN=decreasing, not {pair!r}.")
        if found.setdefault(name, direction) != direction:
            raise jg.InputError(f"--monotone gives `{name}` two directions. Keep one.")
    return found


def _restriction(text: str) -> tuple[str, str | None, Limits]:
    if match := _RESTRICTION.fullmatch(text):
        try:
            if ":" not in match["limits"]:
                return match["name"].strip(), match["level"], float(match["limits"])
            low, high = (float(end) if end.strip() else None for end in match["limits"].split(":"))
            return match["name"].strip(), match["level"], (low, high)
        except ValueError:
            pass
    raise jg.InputError(
        "--restrict takes COLUMN[LEVEL]=LIMITS for a factor and COLUMN=LIMITS for a number, where LIMITS is "
        f"like 1.1, 0.9:1.3 or :1.3, not {text!r}."
    )


def _restrict(texts: list[str]) -> dict[str, Any]:
    found: dict[str, dict[str | None, Limits]] = {}
    for name, level, limits in map(_restriction, texts):
        own = found.setdefault(name, {})
        if own and (level is None or None in own or level in own):
            raise jg.InputError(
                f"--restrict names `{name}` twice. Give each level or number once, with both ends as "
                "LOW:HIGH."
            )
        own[level] = limits
    return {name: own.get(None, own) for name, own in found.items()}


def neighbour_files(arguments: argparse.Namespace) -> dict[str, str]:
    """Each file, by the name that the formula knows it under."""
    found: dict[str, str] = {}
    for text in arguments.neighbours:
        match = None if Path(text).is_file() else _NAMED_FILE.fullmatch(text)
        name, path = match.groups() if match else ("nb", text)
        if found.setdefault(name, path) != path:
            raise jg.InputError(f"--neighbours gives two files for `{name}`. Name each, as in NAME=PATH.")
    return found


def _json_neighbours(path: str) -> dict[str, list[str]]:
    try:
        given = json.loads(Path(path).expanduser().read_bytes())
    except ValueError as error:
        raise jg.InputError(f"`{path}` is not JSON: {error}.") from None
    if not isinstance(given, dict) or not all(
        isinstance(others, list) and all(isinstance(other, str | int) for other in others)
        for others in given.values()
    ):
        raise jg.InputError(f'`{path}` must list each area\'s neighbours, as in {{"a": ["b"], "b": ["a"]}}.')
    return {area: [str(other) for other in others] for area, others in given.items()}


def _table_neighbours(path: str) -> dict[str, list[str]]:
    borders = jg.read_table(path)
    if borders.shape[1] != 2 or borders.iloc[:, 0].isna().any():
        raise jg.InputError(
            f"`{path}` must have a header and two columns, with an area and one of its neighbours on each "
            "line."
        )
    # As text, or one column could keep the zero of 01 and the other lose it.
    borders = jg.read_table(path, text=list(borders.columns))
    found: dict[str, set[str]] = {}
    for area, other in borders.itertuples(index=False):
        own = found.setdefault(label_text(area), set())
        if not pd.isna(other):
            own.add(label_text(other))
            found.setdefault(label_text(other), set()).add(label_text(area))
    return {area: sorted(others) for area, others in found.items()}


def _neighbours(path: str) -> dict[Any, list[Any]]:
    found = (_json_neighbours if path.lower().endswith(".json") else _table_neighbours)(path)
    # Numbered areas are numbers in the data too, and sort as such.
    if all(_PLAIN_INTEGER.fullmatch(label) for area, others in found.items() for label in (area, *others)):
        return {int(area): [int(other) for other in others] for area, others in found.items()}
    return found


def penalty_options(arguments: argparse.Namespace, with_draws: bool) -> dict[str, Any]:
    """Those arguments of `glm` that the flags give."""
    options = {
        "penalty": _lasso(arguments, with_draws),
        "monotone": _monotone(arguments.monotone),
        "restrict": _restrict(arguments.restrict),
        "env": {name: _neighbours(path) for name, path in neighbour_files(arguments).items()},
    }
    return {name: value for name, value in options.items() if value}
