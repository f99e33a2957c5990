"""One self-contained HTML page about a fit."""

import functools
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from html import escape
from typing import Any

import pandas as pd

from jaxglm.actuarial.credibility.components import random_effects, variance_components
from jaxglm.actuarial.credibility.sample_size import claims_needed
from jaxglm.actuarial.tariff.relativities import relativities
from jaxglm.actuarial.tariff.validation import validate
from jaxglm.actuarial.variation.decomposition import decompose
from jaxglm.actuarial.variation.dispersion_tests import dispersion_test
from jaxglm.data.atomic import output_path, replacing
from jaxglm.display import table_html
from jaxglm.errors import FitWarning, InputError
from jaxglm.inference.anova import anova
from jaxglm.inference.compare import compare
from jaxglm.models.fit import Fit, model_of
from jaxglm.models.penalties.reporting import smooth_table
from jaxglm.models.questions import unmet_need
from jaxglm.output import plot
from jaxglm.output.pictures import Picture, Pictures
from jaxglm.output.plot.canvas import require_matplotlib
from jaxglm.output.plot.credibility import draw_effects
from jaxglm.output.term_effects import smooths_in, steps_in

Part = str | Picture
Sections = dict[str, Callable[[], Iterable[Part]]]
_OPEN_ROWS = 30
_MOST_CURVES_TOGETHER = 4
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a202c }
body { max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
h2 { border-bottom: 2px solid #2b6cb0; margin-top: 2.5rem }
h1, h3, p, td { overflow-wrap: anywhere }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; margin: .5rem 0 }
th, td { padding: .15rem .6rem; text-align: right; border-bottom: 1px solid #e2e8f0 }
tbody th { text-align: left }
img { max-width: 100%; vertical-align: top }
nav a { margin-right: 1rem }
summary { cursor: pointer; color: #2b6cb0 }
.pair { display: flex; flex-wrap: wrap; gap: 1rem; align-items: start }
.doubt { background: #fff4e5; border-left: 4px solid #dd6b20; padding: .5rem }
.absent { color: #5a6678 }
"""


def _absent(reason: str) -> str:
    return f'<p class="absent">Not shown. {escape(reason)}</p>'


def _pair(left: Part, right: Part) -> list[Part]:
    return ['<div class="pair">', left, right, "</div>"]


def _by_term(
    pictures: Pictures, table: pd.DataFrame, draw: Callable[..., object], result: object
) -> Iterator[Part]:
    for term, rows in table.groupby(level=0, sort=False):
        numbers = table_html(rows.droplevel(0))
        numbers = (
            numbers
            if len(rows) <= _OPEN_ROWS
            else f"<details><summary>{len(rows):,} rows</summary>{numbers}</details>"
        )
        picture = pictures.add(draw, result, term, caption=term, levels=len(rows))
        yield f"<h3>{escape(term)}</h3>"
        yield from _pair(picture, numbers)


def _relativities(pictures: Pictures, fit: Fit) -> Iterator[Part]:
    table = relativities(fit)
    yield from _by_term(pictures, table, plot.relativities, table)


def _smooths(pictures: Pictures, fit: Fit) -> Iterator[Part]:
    model = model_of(fit)
    yield table_html(smooth_table(model))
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


def _constraints(binds: list[str]) -> Iterator[str]:
    if not binds:
        yield "<p>No constraint binds.</p>"
        return
    items = "<ul>" + "".join(f"<li>{escape(bind)}</li>" for bind in binds) + "</ul>"
    yield "<p>These constraints bind, so they and not the data set these relativities.</p>"
    yield (
        items
        if len(binds) <= _OPEN_ROWS
        else f"<details><summary>{len(binds):,} in all</summary>{items}</details>"
    )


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
    yield table_html(variance_components(fit))
    table = random_effects(fit)
    for group, term in table.index.droplevel("level").unique():
        yield pictures.add(draw_effects, table, group, term, caption=f"Effects of {group} on {term}")


def _validation(pictures: Pictures, fit: Fit, data: Any) -> Iterator[Part]:
    result = validate(fit, data)
    rows = "the fitted rows, which flatters the model" if data is None else "the rows given for validation"
    yield f"<p>On {rows}.</p>"
    yield from _pair(result._repr_html_(), pictures.add(plot.lift, result, caption="Lift"))
    yield from _by_term(pictures, result.levels, plot.actual_vs_expected, result)


def _distribution(pictures: Pictures, fit: Fit) -> Iterator[Part]:
    if not model_of(fit).is_mixed:
        yield pictures.add(plot.qq, fit, caption="QQ plot of quantile residuals")
    if model_of(fit).family.counts_claims:
        yield pictures.add(plot.rootogram, fit, caption="Rootogram")


def _overdispersion(fit: Fit) -> Iterator[str]:
    if (without := model_of(fit).requested.at_boundary) is not None:
        yield table_html(compare(fit.update(family=without.name), fit).drop(columns="formula"))
    else:
        yield from (
            dispersion_test(fit, method, adjust_df=True)._repr_html_() for method in ("excess", "pearson")
        )


def _variation(pictures: Pictures, fit: Fit) -> Iterator[Part]:
    result = decompose(fit, adjust_df=True)
    picture = pictures.add(plot.decomposition, result, caption="Variance decomposition")
    yield from _pair(result._repr_html_(), picture)


def _section(number: int, heading: str, make: Callable[[], Iterable[Part]]) -> list[Part]:
    """What does not apply says why, and warnings go on the page."""
    parts: list[Part] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        try:
            parts.extend(make())
        except InputError as error:
            parts.append(_absent(str(error)))
    doubts = dict.fromkeys(escape(str(item.message)) for item in caught if item.category is FitWarning)
    texts = [part for part in parts if isinstance(part, str)]
    flags = "".join(
        f'<p class="doubt">{doubt}</p>' for doubt in doubts if not any(doubt in text for text in texts)
    )
    return [f'<section id="part{number}"><h2>{heading}</h2>{flags}', *parts, "</section>"]


def _sections(pictures: Pictures, fit: Fit, data: Any) -> Sections:
    model = model_of(fit)
    # A mistake in a hold-out is the caller's to see.
    holdout = None if data is None else list(_validation(pictures, fit, data))
    sections: Sections = {
        "Summary": lambda: [fit.summary()._repr_html_()],
        **_penalty_sections(pictures, fit),
        "Type 3 tests": lambda: [table_html(anova(fit))],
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
        sections["Sample size"] = lambda: [claims_needed(fit)._repr_html_()]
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


def report(fit: Fit, path: str | os.PathLike[str], data: Any = None, *, title: str = "Model report") -> None:
    """Write one HTML page about a fit, which loads nothing and runs nothing.

    It has the summary, type 3 tests, relativities and validation. A fit without a random effect also gets
    pictures of its distribution, and if it is of claim counts, overdispersion, unexplained variation and
    sample size. A part that does not apply says why, and warnings go on the page. It needs matplotlib.

    Random effects get their variance components and pictures, and with counts a rootogram. With a further
    formula, the parts that take no account of it are left out, and a price that is no product of relativities
    is said to be none.

    Smooths, a lasso's path and the bands of `steps` get their pictures, and the constraints that bind are
    listed. The parts that hold only without a smooth, a penalty or a constraint are then left out.

    Parameters
    ----------
    fit : Fit
        The fit to describe. For a saved model, the parts that need the fitted rows say so.
    path : str or path
        The file to write. If writing fails, an old file stays as it was.
    data : table, optional
        A hold-out to validate on. By default the fitted rows are used.
    title : str, default "Model report"
        The page's title and heading.

    Examples
    --------
    >>> from pathlib import Path
    >>> import jaxglm as jg
    >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
    >>> fit = jg.glm("N ~ zone", rows, exposure="t")
    >>> jg.report(fit, "report.html", title="Claim frequency")
    >>> "<h1>Claim frequency</h1>" in Path("report.html").read_text(encoding="utf-8")
    True
    """
    model_of(fit)
    output_path(path)
    require_matplotlib()
    with Pictures() as pictures:
        sections = _sections(pictures, fit, data)
        made = [_section(number, *section) for number, section in enumerate(sections.items())]
        with warnings.catch_warnings(record=True):  # as in a section: a letter that the font lacks, say
            pictures.render()
        body = "\n".join("".join(map(str, parts)) for parts in made)
    links = " ".join(f'<a href="#part{number}">{heading}</a>' for number, heading in enumerate(sections))
    page = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; '
        "style-src 'unsafe-inline'\">"
        f'<meta name="viewport" content="width=device-width, initial-scale=1"><title>{escape(title)}</title>'
        f"<style>{_STYLE}</style></head>\n<body><h1>{escape(title)}</h1><nav>{links}</nav>\n{body}</body></html>\n"
    )
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")
