"""The degrees of freedom, smoothness and tests of smooths beside random effects, as a GLM gives them."""

import numpy as np

from jaxglm.engine.algebra.information import Covariance
from jaxglm.engine.estimation.joint.effects import EffectSolution
from jaxglm.models.joint.random_smooths import RandomSmooths
from jaxglm.models.model import Estimates
from jaxglm.models.penalties.record import Penalisation, SmoothSummary
from jaxglm.models.penalties.smooths import Smooth, curve_pvalue, effect_pvalue
from jaxglm.models.prepare import Prepared

_REMOVED = 1e-8
"""The degrees of freedom below which a term's variance is 0."""


def _curvature(prepared: Prepared, effects: EffectSolution, smooth: Smooth) -> np.ndarray:
    """The first stage's, which serves since it only ranks the directions of the curve."""
    units = np.eye(prepared.coding.size)[:, smooth.positions]
    columns = prepared.encoded.standardization.to_working(units)
    return columns.T @ (effects.joint.start.pilot.expected.information @ columns)


def summarise_random_smooths(
    prepared: Prepared, random: RandomSmooths, effects: EffectSolution, estimates: Estimates
) -> Penalisation | None:
    if not random.smooths:
        return None
    joint = effects.joint
    dispersion = effects.dispersion
    if joint.inverse is None:
        factor = np.full((len(effects.spherical), 1), np.nan)
    else:
        factor = effects.spherical_factor(joint.inverse)
    whole_edf = joint.rank + len(factor) - float((factor**2).sum())
    df = prepared.rows - whole_edf if joint.density.family.has_dispersion else None
    thetas = effects.scales.split(joint.x[joint.scalars.stop :])[1]
    ends = np.cumsum([scale.weights.shape[1] for scale in random.scales])
    places = np.split(np.arange(len(factor)), ends[:-1])
    summaries = []
    for smooth, scale, theta, own in zip(random.smooths, effects.scales.smooths, thetas, places, strict=True):
        positions = smooth.positions
        fixed = np.setdiff1d(positions, random.zeros)
        count = len(own) + int((~estimates.aliased[fixed]).sum())
        shrinkage = Covariance(np.zeros(len(own)), factor[own])
        edf = float(np.maximum(count - shrinkage.variances().sum(), 0))
        if estimates.covariance is None:
            pvalue = np.nan
        elif len(fixed):
            whole = estimates.covariance
            covariance = Covariance(whole.diagonal[positions], whole.factor[positions]).matrix() / dispersion
            rank = count - (shrinkage.matrix() ** 2).sum()
            curvature = _curvature(prepared, effects, smooth)
            pvalue = curve_pvalue(estimates.finite[positions], covariance, curvature, rank, dispersion, df)
        elif edf < _REMOVED:
            pvalue = 1.0
        else:
            pvalue = effect_pvalue(effects.spherical[own], shrinkage, 1.0, df)
        sp = np.where(np.isnan(scale.given), scale.smoothness(theta) * dispersion, smooth.penalty.given)
        summaries.append(
            SmoothSummary(
                smooth.label, smooth.term.name, smooth.cell, len(positions), edf, sp.tolist(), pvalue
            )
        )
    return Penalisation(whole_edf, summaries)
