"""Opening a saved model or tariff."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from jaxglm.actuarial.tariff.adjustments import Adjustment, Setting
from jaxglm.actuarial.tariff.prior import TariffPrior
from jaxglm.actuarial.tariff.saving import TARIFF_FORMAT, TARIFF_VERSION, restored_rates
from jaxglm.actuarial.tariff.tariff import Tariff
from jaxglm.data.json_values import from_json
from jaxglm.errors import InputError
from jaxglm.families.custom import CustomFamily
from jaxglm.models.fit import Fit
from jaxglm.models.load import restored_fit
from jaxglm.models.restoring import Functions, read_body
from jaxglm.models.saving import FORMAT, VERSION


def _restored_fit(
    path: str | os.PathLike[str],
    version: int,
    body: dict[str, Any],
    env: Functions,
    family: CustomFamily | None,
) -> Fit:
    if version > VERSION:
        raise InputError(f"`{path}` holds a fit that is newer than this jaxglm reads. Upgrade jaxglm.")
    prior = TariffPrior(_restored_tariff(path, body["prior"], env, family)) if "prior" in body else None
    is_own = body["specification"]["family"] == CustomFamily.name
    return restored_fit(path, version, body, env, family if is_own else None, prior)


def _restored_tariff(
    path: str | os.PathLike[str], body: dict[str, Any], env: Functions, family: CustomFamily | None
) -> Tariff:
    fits = [_restored_fit(path, saved["version"], saved["model"], env, family) for saved in body["fits"]]
    fields = from_json(body["tariff"])
    fields["adjustments"] = tuple(
        Adjustment(tuple(Setting(*setting) for setting in settings), loading, digits)
        for settings, loading, digits in fields["adjustments"]
    )
    frequency, severity = [*fits, None, None][:2]
    return Tariff(frequency, severity, **fields, _rates=restored_rates(body))


def load(
    path: str | os.PathLike[str],
    *,
    env: Mapping[str, Callable[..., Any]] | None = None,
    family: CustomFamily | None = None,
) -> Fit | Tariff:
    """Open what `Fit.save` or `Tariff.save` wrote. The file is JSON, and no code in it is run.

    The model predicts as it did, and has its coefficients, covariance and statistics. It holds no rows, so
    residuals, `anova` and the like need `refit(data)` first.

    Parameters
    ----------
    path : str or path
        The saved file.
    env : dict, optional
        The functions of your own that the formula calls, by name. Constants are in the file.
    family : custom family, optional
        The result of `family` that the model was fitted with, if any.

    Returns
    -------
    Fit or Tariff
        Whichever was saved. A fit is a `MixedFit` if the model has a random effect.

    Raises
    ------
    InputError
        If the file is damaged or of a newer format, or a function or family that it needs is not given.

    Examples
    --------
    >>> import jaxglm as jg
    >>> jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}).save("model.json")
    >>> jg.load("model.json").coef.round(4).to_dict()
    {'Intercept': 1.3863}
    """
    format, version, body = read_body(path, {FORMAT: VERSION, TARIFF_FORMAT: TARIFF_VERSION})
    if format == FORMAT and not (isinstance(body, dict) and "prior" in body):
        return restored_fit(path, version, body, env or {}, family, None)
    try:
        if format == FORMAT:
            return _restored_fit(path, version, body, env or {}, family)
        return _restored_tariff(path, body, env or {}, family)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(f"`{path}` is damaged: {error!r}. Save it again.") from error
