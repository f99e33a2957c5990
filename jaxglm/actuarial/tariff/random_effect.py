"""Each random term as a term of the rate table: a relativity for each level, and for a new one."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.keys import Key
from jaxglm.actuarial.tariff.rate_table import key_columns
from jaxglm.actuarial.totals import merged, sum_by
from jaxglm.data.labels import label_text
from jaxglm.design.frames import Frame
from jaxglm.formula.syntax import Node
from jaxglm.formula.terms import term_text
from jaxglm.models.fit import Fit, model_of
from jaxglm.models.glmm import posterior_of
from jaxglm.models.posterior import Posterior
from jaxglm.models.predict import Request
from jaxglm.models.rows import RowSource

NEW_LEVEL = "(new level)"


class Effect(NamedTuple):
    """A random intercept of the fit that is this `part` of the tariff, "frequency" or "severity"."""

    part: str
    posterior: Posterior

    @property
    def group(self) -> str:
        return term_text(self.posterior.grouping.nodes)


def _posteriors(fit: Fit) -> list[Posterior]:
    """A level's relativity is its posterior mean multiplier over the prior's, which is in the base."""
    found = posterior_of(fit, "tariff(posterior=True)")
    if (joint := model_of(fit).joint) is None:
        return [found]
    return [
        Posterior(
            own.grouping,
            own.cells,
            np.exp(own.means[:, 0] + (own.covariances[:, 0, 0] - prior.covariance[0, 0]) / 2),
        )
        for own, prior in zip(found.terms, joint.terms, strict=True)
    ]


def effects_of(frequency: Fit, severity: Fit | None) -> list[Effect]:
    """Refuses two fits of which neither has a random term."""
    fits = {"frequency": frequency} if severity is None else {"frequency": frequency, "severity": severity}
    mixed = {part: fit for part, fit in fits.items() if model_of(fit).is_mixed} or {"frequency": frequency}
    return [Effect(part, posterior) for part, fit in mixed.items() for posterior in _posteriors(fit)]


def titled(effects: Sequence[Effect], taken: set[str]) -> dict[str, Effect]:
    """An engine takes one relativity from each title, so no two terms may share one."""
    found: dict[str, Effect] = {}
    for effect in effects:
        group = effect.group
        titles = [group, f"(1 | {group})"] if effect.part == "frequency" else [group, f"{group} (severity)"]
        free = (title for title in titles if title not in taken and title not in found)
        found[next(free, f"(1 | {group}) ({effect.part})")] = effect
    return found


def log_effect(effects: Sequence[Effect], part: str, frame: Frame) -> np.ndarray:
    logs = (effect.posterior.log_effect(frame) for effect in effects if effect.part == part)
    return sum(logs, np.zeros(frame.size))


def adjusting(effects: Sequence[Effect], part: str, request: Request) -> Request:
    own = [effect for effect in effects if effect.part == part]
    if not own:
        return request
    nodes = {node.key: node for effect in own for node in effect.posterior.grouping.nodes}
    return dataclasses.replace(
        request, adjust=functools.partial(log_effect, own, part), extra_variables=tuple(nodes.values())
    )


def effect_figures(effect: Effect, source: RowSource | None) -> tuple[list[Any], pd.DataFrame]:
    """The labels, and a row of figures for each. `source` has the frequency's rows."""
    posterior = effect.posterior
    relativity = np.append(posterior.means, 1.0)
    table = pd.DataFrame(
        {"relativity": relativity, "frequency": 1.0, "severity": 1.0, effect.part: relativity}
    )
    if source is not None and effect.part == "frequency":
        grouping = posterior.grouping
        pieces = source.gather(
            lambda rows: sum_by(
                grouping.cells(rows.frame),
                {"exposure": rows.frame.counted(rows.exposure), "claims": rows.frame.counted(rows.claims)},
            )
        )
        table = table.join(merged(pieces).reset_index(drop=True)).fillna(0.0)
    return [*posterior.series().index, NEW_LEVEL], table


def _column(node: Node) -> str:
    return (node.children[0] if node.calls("factor", "as.factor") and len(node.children) == 1 else node).title


def effect_rows(title: str, effect: Effect, source: RowSource | None) -> pd.DataFrame:
    posterior = effect.posterior
    labels, figures = effect_figures(effect, source)
    levels = [label_text(label) if isinstance(label, tuple) else label for label in labels]
    keys = []
    grouping = posterior.grouping
    for slot, (node, factor) in enumerate(
        zip(grouping.nodes, grouping.factors(posterior.cells), strict=True), 1
    ):
        known = [Key(_column(node), "label", factor.labels[code]) for code in factor.codes]
        keys.append(key_columns([*known, Key(_column(node), "otherwise")], slot))
    table = figures.assign(term=title, level=pd.Series(levels, dtype=object), rule="lookup", error=0.0)
    return pd.concat([table, *keys], axis=1)
