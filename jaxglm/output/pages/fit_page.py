"""The report of a fit."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import pandas as pd
from markupsafe import Markup

from jaxglm.actuarial.credibility.components import random_effects, variance_components
from jaxglm.actuarial.credibility.sample_size import claims_needed
from jaxglm.actuarial.tariff.relativities import relativities
from jaxglm.actuarial.tariff.validation import validate
from jaxglm.actuarial.variation.decomposition import decompose
from jaxglm.actuarial.variation.dispersion_tests import dispersion_test
from jaxglm.display import Printable, table_html
from jaxglm.errors import FitWarning, InputError
from jaxglm.inference.anova import anova
from jaxglm.inference.compare import compare
from jaxglm.models.fit import Fit, model_of
from jaxglm.models.penalties.reporting import smooth_table
from jaxglm.models.questions import unmet_need
from jaxglm.output import plot
from jaxglm.output.pages.engine import render
from jaxglm.output.pictures import Picture, Pictures
from jaxglm.output.plot.canvas import require_matplotlib
from jaxglm.output.plot.credibility import draw_effects
from jaxglm.output.term_effects import smooths_in, steps_in

Part = Markup | Picture
Sections = dict[str, Callable[[], Iterable[Part]]]
_OPEN_ROWS = 30
_MOST_CURVES_TOGETHER = 4


class Section(NamedTuple):
    heading: str
    doubts: list[str]
    parts: list[Part]


def _table(table: pd.DataFrame) -> Markup:
    return Markup(table_html(table))


def _printed(result: Printable) -> Markup:
    return Markup(result._repr_html_())


def _absent(reason: str) -> Markup:
    return Markup('<p class="absent">Not shown. {}</p>').format(reason)


def _folded(summary: str, content: Markup) -> Markup:
    return Markup("<details><summary>{}</summary>{}</details>").format(summary, content)


def _pair(left: Part, right: Part) -> list[Part]:
    return [Markup('<div class="pair">'), left, right, Markup("</div>")]


def _by_term(
    pictures: Pictures, table: pd.DataFrame, draw: Callable[..., object], result: object
) -> Iterator[Part]:
    for term, rows in table.groupby(level=0, sort=False):
        numbers = _table(rows.droplevel(0))
        numbers = numbers if len(rows) <= _OPEN_ROWS else _folded(f"{len(rows):,} rows", numbers)
        picture = pictures.add(draw, result, term, caption=term, levels=len(rows))
        yield Markup("<h3>{}</h3>").format(term)
        yield from _pair(picture, numbers)


def _relativities(pictures: Pictures, fit: Fit) -> Iterator[Part]:
    table = relativities(fit)
    yield from _by_term(pictures, table, plot.relativities, table)


def _smooths(pictures: Pictures, fit: Fit) -> Iterator[Part]:
    model = model_of(fit)
    yield _table(smooth_table(model))
    for smooth in smooths_in(model):
        if len(smooth.inputs) > 2:
            yield _absent(f"`{smooth.term.name}` has more than two columns.")
            continue
        draw = plot.smooth if len(smooth.inputs) == 1 else plot.surface
        is_one_picture = len(smooth.inputs) == 1 and len(smooth.parts) <= _MOST_CURVES_TOGETHER
        levels = math.prod(factor.size for factor in smooth.own_factors)
        for name in [smooth.term.name] if is_one_picture else [part.label for part in smooth.parts]:
            yield pictures.add(draw, fit, name, caption=name, levels=levels)


def _bands(pictures: Pictures, fit: Fit) -> Iterator[Part]:
    for term in steps_in(model_of(fit)):
        yield pictures.add(plot.bands, fit, term.name, caption=term.name)


def _constraints(binds: list[str]) -> Iterator[Part]:
    if not binds:
        yield Markup("<p>No constraint binds.</p>")
        return
    items = Markup("<ul><li>{}</li></ul>").format(Markup("</li><li>").join(binds))
    yield Markup("<p>These constraints bind, so they and not the data set these relativities.</p>")
    yield items if len(binds) <= _OPEN_ROWS else _folded(f"{len(binds):,} in all", items)


def _penalty_sections(pictures: Pictures, fit: Fit) -> Sections:
    model = model_of(fit)
    penalisation = model.penalisation
    sections: Sections = {}
    if penalisation is not None and penalisation.smooths:
        sections["Smooths"] = functools.partial(_smooths, pictures, fit)
    if penalisation is not None and penalisation.path is not None:
        sections["Lasso path"] = lambda: [pictures.add(plot.path, fit, caption="Lasso path")]
    if steps_in(model):
        sections["Bands"] = functools.partial(_bands, pictures, fit)
    if penalisation is not None and (model.options.monotone or model.options.restrict):
        sections["Constraints"] = functools.partial(_constraints, penalisation.binds)
    return sections


def _random_effects(pictures: Pictures, fit: Fit) -> Iterator[Part]:
    yield _table(variance_components(fit))
    table = random_effects(fit)
    for group, term in table.index.droplevel("level").unique():
        yield pictures.add(draw_effects, table, group, term, caption=f"Effects of {group} on {term}")


def _validation(pictures: Pictures, fit: Fit, data: Any) -> Iterator[Part]:
    result = validate(fit, data)
    rows = "the fitted rows, which flatters the model" if data is None else "the rows given for validation"
    yield Markup("<p>On {}.</p>").format(rows)
    yield from _pair(_printed(result), pictures.add(plot.lift, result, caption="Lift"))
    yield from _by_term(pictures, result.levels, plot.actual_vs_expected, result)


def _distribution(pictures: Pictures, fit: Fit) -> Iterator[Part]:
    if not model_of(fit).is_mixed:
        yield pictures.add(plot.qq, fit, caption="QQ plot of quantile residuals")
    if model_of(fit).family.counts_claims:
        yield pictures.add(plot.rootogram, fit, caption="Rootogram")


def _overdispersion(fit: Fit) -> Iterator[Part]:
    if (without := model_of(fit).requested.at_boundary) is not None:
        yield _table(compare(fit.update(family=without.name), fit).drop(columns="formula"))
    else:
        yield from (
            _printed(dispersion_test(fit, method, adjust_df=True)) for method in ("excess", "pearson")
        )


def _variation(pictures: Pictures, fit: Fit) -> Iterator[Part]:
    result = decompose(fit, adjust_df=True)
    picture = pictures.add(plot.decomposition, result, caption="Variance decomposition")
    yield from _pair(_printed(result), picture)


def _section(heading: str, make: Callable[[], Iterable[Part]]) -> Section:
    """What does not apply says why, and warnings go on the page."""
    parts: list[Part] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        try:
            parts.extend(make())
        except InputError as error:
            parts.append(_absent(str(error)))
    doubts = dict.fromkeys(str(item.message) for item in caught if item.category is FitWarning)
    # pandas and the standard library spell an escaped quote differently from Jinja.
    texts = [part.unescape() for part in parts if isinstance(part, Markup)] if doubts else []
    return Section(heading, [doubt for doubt in doubts if not any(doubt in text for text in texts)], parts)


def _sections(pictures: Pictures, fit: Fit, data: Any) -> Sections:
    model = model_of(fit)
    # A mistake in a hold-out is the caller's to see.
    holdout = None if data is None else list(_validation(pictures, fit, data))
    sections: Sections = {
        "Summary": lambda: [_printed(fit.summary())],
        **_penalty_sections(pictures, fit),
        "Type 3 tests": lambda: [_table(anova(fit))],
        "Relativities": functools.partial(_relativities, pictures, fit),
        "Validation": lambda: holdout or _validation(pictures, fit, None),
    }
    if model.is_mixed:
        sections["Random effects"] = functools.partial(_random_effects, pictures, fit)
    if model.family.counts_claims or not model.is_mixed:
        sections["Distribution"] = functools.partial(_distribution, pictures, fit)
    if model.family.counts_claims and not model.is_mixed:
        sections["Overdispersion"] = functools.partial(_overdispersion, fit)
        sections["Unexplained variation"] = functools.partial(_variation, pictures, fit)
        sections["Sample size"] = lambda: [_printed(claims_needed(fit))]
    if model.penalisation is not None or model.joint is not None:
        questions = {
            "Type 3 tests": "anova",
            "Overdispersion": "dispersion_test",
            "Unexplained variation": "decompose",
            "Sample size": "claims_needed",
        }
        for heading, question in questions.items():
            if unmet_need(question, model) is not None:
                sections.pop(heading, None)
    return sections


def fit_page(fit: Fit, data: Any, title: str) -> str:
    require_matplotlib()
    with Pictures() as pictures:
        sections = [_section(*section) for section in _sections(pictures, fit, data).items()]
        with warnings.catch_warnings(record=True):  # as in a section: a letter that the font lacks, say
            pictures.render()
    return render("fit.html", title=title, sections=sections)
