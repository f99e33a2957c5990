"""Writing a model as strict JSON with a format version. `docs/saving.md` describes the format."""

import hashlib
import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxglm.data.atomic import replacing
from jaxglm.data.json_values import to_json
from jaxglm.design.recipe import Recipe
from jaxglm.design.schema import Schema
from jaxglm.formula.syntax import Node
from jaxglm.models.model import Model

FORMAT = "jaxglm model"
VERSION = 2
STATISTICS = ("deviance", "null_deviance", "pearson", "loglik")
OPTIONS = ("link", "weights", "exposure", "power", "alpha", "base", "missing", "solver", "mixing")
LATER_OPTIONS = (
    "offset",
    "subset",
    "freq_weights",
    "start",
    "tol",
    "max_iter",
    "zero",
    "hurdle",
    "dispersion",
)
"""A file may lack these, which then have their defaults."""
FACTS = (
    "nobs",
    "rank",
    "dropped",
    "dispersion",
    "status",
    "iterations",
    "solver",
    "groups",
    "notes",
)


def checksum(body: object) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()


def _text(node: Node | None) -> str | None:
    return None if node is None else node.text


def _schema_section(schema: Schema) -> dict[str, Any]:
    return {
        "types": {name: vars(type) for name, type in schema.types.items()},
        "labels": {name: known for name, known in schema.known_labels.items() if known is not None},
        "extents": {key: vars(extent) for key, extent in schema.known_extents.items() if extent is not None},
    }


def _roles_section(recipe: Recipe) -> dict[str, Any]:
    imposed = {offset.key for offset in recipe.roles.imposed}
    places = [place for place, offset in enumerate(recipe.formula.offsets) if offset.key not in imposed]
    return {
        "exposure_offset": places[0] if places else None,
        "weights_are_exposure": recipe.roles.weights_are_exposure,
        "scale_totals": recipe.roles.scale_totals,
        "outcomes": recipe.outcomes,
    }


def _sections(
    model: Model, statistics: dict[str, Any], posterior: dict[str, Any] | None
) -> dict[str, dict[str, Any]]:
    estimates = model.estimates
    scope = model.recipe.scope
    options = model.options
    used = [node for outer in model.recipe.nodes() for node in outer.walk()]
    keys = {node.key for node in used}
    names = {node.value for node in used if node.kind in ("name", "call")}
    return {
        "specification": {
            "formula": model.recipe.formula.text,
            "family": model.name,
            **{name: getattr(options, name) for name in OPTIONS + LATER_OPTIONS},
            # As expressions, since only the table could tell an odd column's name from one.
            "offset": _text(model.recipe.formula.offset_argument),
            "subset": _text(model.recipe.selection.subset),
            "link": model.family.link.name,
            "penalty": None if options.penalty is None else vars(options.penalty),
            "monotone": options.monotone,
            # As pairs, since JSON's keys are text and a level may be a number.
            "restrict": options.restrict
            and {
                name: {"levels": list(given.items())} if isinstance(given, Mapping) else given
                for name, given in options.restrict.items()
            },
            "constants": {name: value for name, value in scope.constants.items() if name in names},
            "functions": sorted(set(scope.functions) & names),
        },
        "schema": _schema_section(model.schema.settled()),
        "roles": _roles_section(model.recipe),
        "coding": {
            "states": {key: state for key, state in scope.states.items() if key in keys},
            "variables": [variable.saved() for variable in model.coding.variables.values()],
            "base_cells": model.coding.base_cells,
            "names": model.coding.names,
            "sides": [
                {
                    "variables": [variable.saved() for variable in side.variables.values()],
                    "base_cells": side.base_cells,
                }
                for side in (*model.coding.further.values(), *model.coding.slopes)
            ],
        },
        "estimates": {
            **{
                name: getattr(estimates, name)
                for name in ("finite", "shift", "shift_factor", "edge_distance", "least_move")
            },
            **{name: np.flatnonzero(getattr(estimates, name)) for name in ("aliased", "empty")},
            "nulls": estimates.nulls.T,
            "directions": list(estimates.directions),
            "covariance": None if estimates.covariance is None else vars(estimates.covariance),
            "theta": model.theta,
            "extras": {name: list(extra) for name, extra in model.parameters.items()},
            "posterior": posterior,
            "joint": None if model.joint is None else model.joint.saved(),
            "penalisation": None if model.penalisation is None else model.penalisation.saved(),
        },
        "statistics": {**statistics, **{name: getattr(model, name) for name in FACTS}},
    }


def model_body(model: Model, statistics: dict[str, Any], posterior: dict[str, Any] | None) -> dict[str, Any]:
    body = {
        name: {key: to_json(value) for key, value in section.items()}
        for name, section in _sections(model, statistics, posterior).items()
    }
    prior = model.recipe.prior
    return body if prior is None else {**body, "prior": prior.saved()}


def write_body(path: str | os.PathLike[str], format: str, version: int, body: dict[str, Any]) -> None:
    text = json.dumps(
        {"format": format, "version": version, "checksum": checksum(body), "model": body}, allow_nan=False
    )
    with replacing(path) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def save_model(
    path: str | os.PathLike[str],
    model: Model,
    statistics: dict[str, Any],
    posterior: dict[str, Any] | None = None,
) -> None:
    write_body(path, FORMAT, VERSION, model_body(model, statistics, posterior))
