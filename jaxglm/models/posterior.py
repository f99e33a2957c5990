"""What each group's claims say about its effect."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.columns import factorize
from jaxglm.design.frames import Frame
from jaxglm.engine.matrix.placement import on_device
from jaxglm.engine.objectives.marginal.modes import Peaks, posterior_peaks
from jaxglm.engine.objectives.mixed_likelihood import posterior_means
from jaxglm.errors import InputError
from jaxglm.families.mixing import MIXINGS
from jaxglm.models.grouping import Grouping, find_grouping
from jaxglm.models.joint.posterior import TermPosterior
from jaxglm.models.model import Model
from jaxglm.models.predict import Request
from jaxglm.models.rows import RowSource


def effects(model: Model, log_mean: np.ndarray, claims: np.ndarray, group: np.ndarray) -> np.ndarray:
    mixing = MIXINGS[str(model.options.mixing)]
    variance = model.parameters["variance"].value
    with on_device(model.options.device):
        return posterior_means(model.family, model.theta, mixing, variance, log_mean, claims, group)


def _peaks(model: Model, log_mean: np.ndarray, claims: np.ndarray, group: np.ndarray) -> Peaks:
    mixing = MIXINGS[str(model.options.mixing)]
    alpha = float(model.theta[0]) if len(model.theta) else 0.0
    return posterior_peaks(alpha, mixing, model.parameters["variance"].value, log_mean, claims, group)


@dataclass(frozen=True)
class Posterior:
    """The posterior mean effect of the groups at the sorted `cells` of `grouping`, for a prior mean of 1.

    Older files have no `peaks`.
    """

    grouping: Grouping
    cells: np.ndarray
    means: np.ndarray
    peaks: Peaks | None = None

    @staticmethod
    def given(source: RowSource) -> "Posterior":
        grouping = find_grouping(source.frames, source.model.recipe.grouping)
        columns = source.gather(
            lambda rows: (grouping.cells(rows.frame), rows.link + np.log(rows.weight), rows.claims)
        )
        cells, log_mean, claims = map(np.concatenate, zip(*columns, strict=True))
        cells, group = np.unique(cells, return_inverse=True)
        means = effects(source.model, log_mean, claims, group)
        return Posterior(grouping, cells, means, _peaks(source.model, log_mean, claims, group))

    def as_term(self) -> TermPosterior:
        """The logarithm of the effect, as a normal about its mode."""
        if self.peaks is None:
            raise InputError(
                "`random_effects` needs each group's posterior mode, and an earlier version saved this model "
                "without it. Use `jg.bonus_malus`, or `refit` the model and save it with `posterior=True`."
            )
        modes = self.peaks.modes[:, None]
        return TermPosterior(self.grouping, self.cells, modes, modes, self.peaks.variances[:, None, None])

    def series(self) -> pd.Series:
        return pd.Series(self.means, self.grouping.index(self.cells), name="bonus_malus", copy=True)

    def log_effect(self, frame: Frame) -> np.ndarray:
        """0 for a group with no history."""
        factors = [factorize(frame.values[node.key]) for node in self.grouping.nodes]
        place = self.grouping.find(factors, self.cells)
        return np.where(place >= 0, np.log(self.means[place]), 0.0)

    def adjusting(self, request: Request) -> Request:
        return dataclasses.replace(request, adjust=self.log_effect, extra_variables=self.grouping.nodes)

    def saved(self) -> dict[str, Any]:
        peaks = {} if self.peaks is None else self.peaks._asdict()
        return {"levels": list(self.grouping.levels), "cells": self.cells, "means": self.means, **peaks}

    @staticmethod
    def restored(model: Model, saved: dict[str, Any]) -> "Posterior":
        return Posterior(
            Grouping(tuple(model.recipe.grouping), tuple(saved["levels"])),
            np.array(saved["cells"]),
            np.array(saved["means"], float),
            Peaks(*(np.array(saved[name], float) for name in Peaks._fields)) if "modes" in saved else None,
        )
