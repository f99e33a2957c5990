"""Reading a saved model of any format version, and refusing a damaged one."""

import dataclasses
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxglm.data.json_values import from_json
from jaxglm.data.schema import ColumnType
from jaxglm.design.coding import Coding, Variable, check_size
from jaxglm.design.prior import Prior
from jaxglm.design.recipe import Recipe
from jaxglm.design.roles import Roles, column_node, with_exposure_offset
from jaxglm.design.schema import Extent, Schema
from jaxglm.design.selection import Selection
from jaxglm.engine.algebra.information import Covariance
from jaxglm.errors import InputError, listing
from jaxglm.families.catalogue import family_of_file
from jaxglm.families.custom import CustomFamily
from jaxglm.families.parameters import ParameterEstimate
from jaxglm.formula.evaluate import Scope
from jaxglm.formula.released import format_1_states
from jaxglm.formula.smooths.terms import with_smooth_terms
from jaxglm.formula.syntax import Node, parse
from jaxglm.formula.terms import Formula, parse_formula, with_format_1_nesting
from jaxglm.models.joint.formulas import further_formulas
from jaxglm.models.joint.record import Joint
from jaxglm.models.model import Estimates, Model
from jaxglm.models.penalties.options import Lasso
from jaxglm.models.penalties.record import Penalisation
from jaxglm.models.prepare import Options
from jaxglm.models.rows import Totals
from jaxglm.models.saving import FACTS, LATER_OPTIONS, OPTIONS, STATISTICS, checksum
from jaxglm.models.starting import EarlierStart
from jaxglm.models.version_1 import first_log_roles, schema_of_version_1

Functions = Mapping[str, Callable[..., Any]]


def _section(body: dict[str, Any], name: str) -> dict[str, Any]:
    return from_json({"fields": body[name]})


def _schema(saved: dict[str, Any], prior: Prior | None) -> Schema:
    types = {name: ColumnType(**fields) for name, fields in saved["types"].items()}
    extents = {key: Extent(**fields) for key, fields in saved["extents"].items()}
    return Schema(types, saved["labels"], extents, prior=prior)


def _roles(saved: dict[str, Any], formula: Formula, exposure_column: str | None) -> Roles:
    place = saved["exposure_offset"]
    roles = with_exposure_offset(formula, None if place is None else formula.offsets[place])
    return Roles(
        roles.exposure if exposure_column is None else column_node(exposure_column),
        roles.imposed,
        saved["weights_are_exposure"],
        saved["scale_totals"],
    )


def read_body(path: str | os.PathLike[str], newest: Mapping[str, int]) -> tuple[str, int, dict[str, Any]]:
    """The format, its version, and the sections. `newest` has the last known version of each format."""
    try:
        raw = Path(path).expanduser().read_bytes()
    except (OSError, TypeError) as error:
        raise InputError(f"Cannot read the model `{path}`: {getattr(error, 'strerror', error)}.") from error
    foreign = InputError(f"`{path}` is not a saved jaxglm model. Give a file that `fit.save` wrote.")
    try:
        document = json.loads(raw)
    except (ValueError, RecursionError):
        starts = [json.dumps({"format": name}).encode()[:-1] for name in newest]
        if any(raw[: len(start)] == start[: len(raw)] for start in starts):
            raise InputError(
                f"`{path}` is cut off or damaged. Copy it again, or save the model again."
            ) from None
        raise foreign from None
    if (
        not isinstance(document, dict)
        or document.get("format") not in list(newest)
        or type(document.get("version")) is not int
    ):
        raise foreign
    if document["version"] > newest[document["format"]]:
        raise InputError(
            f"`{path}` has format version {document['version']}, which is newer than this jaxglm reads "
            f"(up to {newest[document['format']]}). Upgrade jaxglm."
        )
    if document["version"] < 1 or document.get("checksum") != checksum(document.get("model")):
        raise InputError(
            f"`{path}` is damaged or was edited: its checksum does not match. Save the model again."
        )
    return document["format"], document["version"], document["model"]


def _passed_again(
    specification: dict[str, Any], extras: dict[str, Any], env: Functions, custom: CustomFamily | None
) -> Options:
    absent = [name for name in specification["functions"] if not callable(env.get(name))]
    if absent:
        raise InputError(
            f"The model calls {listing(f'`{name}`' for name in absent)}, and a file holds no code. "
            "Pass it again in `env`."
        )
    family = family_of_file(specification["family"], list(extras), custom)
    later = {name: specification[name] for name in LATER_OPTIONS if specification.get(name) is not None}
    if "start" in later:
        later["start"] = EarlierStart(later["start"])
    if (penalty := specification.get("penalty")) is not None:
        later["penalty"] = Lasso(**penalty)
    later["monotone"] = specification.get("monotone")
    later["restrict"] = (restrict := specification.get("restrict")) and {
        name: dict(given["levels"]) if isinstance(given, dict) else given for name, given in restrict.items()
    }
    return Options(family, env=env, **{name: specification[name] for name in OPTIONS}, **later)


def _expression(text: str | None) -> Node | None:
    return None if text is None else parse(text)


def _estimates(saved: dict[str, Any], size: int) -> Estimates:
    def array(values: Any, *shape: int) -> np.ndarray:
        return np.array(values, float).reshape(*shape) if size else np.zeros([max(n, 0) for n in shape])

    covariance = saved["covariance"]
    return Estimates(
        array(saved["finite"], size),
        None
        if covariance is None
        else Covariance(
            array(covariance["diagonal"], size), np.array(covariance["factor"], float, ndmin=2)[:size]
        ),
        np.isin(np.arange(size), saved["aliased"]),
        np.isin(np.arange(size), saved["empty"]),
        array(saved["nulls"], len(saved["nulls"]), size).T,
        tuple(array(direction, size) for direction in saved["directions"]),
        saved["shift"],
        None if saved["shift_factor"] is None else np.array(saved["shift_factor"], float),
        saved.get("edge_distance", 0.0),
        saved.get("least_move", 0.0),
    )


def _coding(formula: Formula, saved: dict[str, Any]) -> Coding:
    pairs = zip(formula.variables, saved["variables"], strict=True)
    variables = {node.key: Variable.restored(node, fields) for node, fields in pairs}
    check_size(formula, variables)
    return Coding(formula, variables, saved["base_cells"])


def restored_model(
    path: str | os.PathLike[str],
    version: int,
    body: dict[str, Any],
    env: Functions,
    family: CustomFamily | None,
    prior: Prior | None,
) -> tuple[Model, dict[str, Any], dict[str, Any] | None]:
    """The model, its statistics, and its groups' posteriors if they were saved."""
    try:
        specification, coded, saved, statistics = (
            _section(body, name) for name in ("specification", "coding", "estimates", "statistics")
        )
        options = _passed_again(specification, saved["extras"], env, family)
        text = specification["formula"]
        formula = parse_formula(with_format_1_nesting(text) if version == 1 else text)
        formula = with_smooth_terms(
            formula.with_offset(_expression(options.offset)), specification["functions"]
        )
        scope = Scope(
            specification["constants"],
            {name: env[name] for name in specification["functions"]},
            coded["states"],
        )
        if version == 1:
            old_meanings = format_1_states([parse(formula.text)], scope.functions)
            scope = dataclasses.replace(scope, states={**scope.states, **old_meanings})
            roles = first_log_roles(
                formula, options.weights, options.exposure, options.choice.family.counts_claims
            )
        else:
            roles = _roles(_section(body, "roles"), formula, options.exposure)
        frequencies = None if options.freq_weights is None else column_node(options.freq_weights)
        selection = Selection(_expression(options.subset), frequencies)
        further = further_formulas(options.further, None)
        recipe = Recipe(
            formula,
            options.weights,
            options.exposure,
            scope,
            roles,
            selection=selection,
            further=further,
            prior=prior,
        )
        if version > 1:
            recipe = recipe.with_outcomes(_section(body, "roles").get("outcomes"))
        scope.extended(recipe.nodes(), [], None)  # refuses a function that is not on the list
        options = dataclasses.replace(options, env={**env, **scope.constants}, prior=prior)
        coding = _coding(formula, coded)
        if sides := coded.get("sides"):
            codings = list(map(_coding, recipe.sides, sides))
            coding = coding.joined(dict(zip(dict(further), codings, strict=False)), codings[len(further) :])
        extras = {k: ParameterEstimate(*v) for k, v in saved["extras"].items()}
        if coding.names != coded["names"]:
            raise ValueError("the coefficients do not match the formula")
        theta = np.array(saved["theta"], float)
        fitted = options.choice.fitted(theta)
        facts = {name: statistics[name] for name in FACTS}
        if (penalisation := saved.get("penalisation")) is not None:
            facts["penalisation"] = Penalisation.restored(penalisation)
        if version == 1:
            schema = schema_of_version_1(recipe, coding, saved["posterior"])
        else:
            schema = _schema(_section(body, "schema"), prior)
        estimates = _estimates(saved, coding.size)
        if (joint := saved.get("joint")) is not None:
            facts["joint"] = Joint.restored(
                joint, 0 if estimates.covariance is None else estimates.covariance.factor.shape[1]
            )
        model = Model(options, recipe, schema, coding, estimates, fitted, theta, extras, **facts)
        totals = None if version == 1 or statistics["totals"] is None else Totals(*statistics["totals"])
        return (
            model,
            {**{name: statistics[name] for name in STATISTICS}, "totals": totals},
            saved["posterior"],
        )
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(f"`{path}` is damaged: {error!r}. Save the model again.") from error
