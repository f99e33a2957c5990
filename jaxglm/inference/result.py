"""The result of a hypothesis test."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from scipy import special

from jaxglm.display import Document, Printable, format_number, pvalue_text

_SIGNIFICANCE = 0.05


@dataclass(frozen=True, repr=False)
class TestResult(Printable):
    """The result of a hypothesis test. It prints with a sentence on what it means.

    Attributes
    ----------
    name : str
        What was tested.
    statistic : float
        The test statistic.
    df : int or None
        The degrees of freedom of a chi-square statistic. None marks a standard normal one, tested one-sided.
    pvalue : float
        The probability, under the hypothesis, of a statistic at least this large.
    meaning : str
        The verdict at the 5% level, in words.
    details : dict
        Further figures by name, which can also be read as attributes.

    Examples
    --------
    >>> import jaxglm as jg
    >>> fit = jg.glm("y ~ zone", {"y": [1, 2, 6, 7], "zone": list("aabb")})
    >>> jg.wald_test(fit, "zone").meaning
    'At the 5% level, the hypothesis is rejected.'
    """

    __test__ = False

    name: str
    statistic: float
    df: int | None
    pvalue: float
    meaning: str
    details: Mapping[str, float] = field(default_factory=dict)

    def __getattr__(self, name: str) -> float:
        if name != "details" and name in self.details:
            return self.details[name]
        raise AttributeError(name)

    def _document(self) -> Document:
        scale = "standard normal, one-sided" if self.df is None else f"chi-square on {self.df} df"
        facts = [
            ("statistic", f"{format_number(self.statistic)} ({scale})"),
            ("pvalue", pvalue_text(self.pvalue)),
        ]
        details = [(name, format_number(value)) for name, value in self.details.items()]
        return Document(self.name, facts + details, notes=[self.meaning])


def _verdict(pvalue: float, rejected: str, kept: str) -> str:
    if pvalue != pvalue:
        return "The test is undefined on this fit."
    return f"At the {_SIGNIFICANCE:.0%} level, {rejected if pvalue < _SIGNIFICANCE else kept}"


def chi_square_test(
    name: str, statistic: float, df: int, rejected: str, kept: str, **details: float
) -> TestResult:
    pvalue = float(special.chdtrc(df, statistic))
    return TestResult(name, float(statistic), int(df), pvalue, _verdict(pvalue, rejected, kept), details)


def one_sided_test(name: str, score: float, rejected: str, kept: str, **details: float) -> TestResult:
    pvalue = float(special.ndtr(-score))
    return TestResult(name, float(score), None, pvalue, _verdict(pvalue, rejected, kept), details)


def ratio_pvalue(chisq: float, df: float, residual_df: float | None = None, on_boundary: int = 0) -> float:
    """For a likelihood ratio: F with `residual_df`, else chi-square, mixed for parameters `on_boundary`."""
    if df <= 0:
        return float("nan")
    if residual_df is not None:
        return float(special.fdtrc(df, residual_df, chisq / df))
    tails = [special.chdtrc(df - k, chisq) if df > k else float(chisq <= 0) for k in range(on_boundary + 1)]
    return float(sum(special.comb(on_boundary, k) * tail for k, tail in enumerate(tails)) / 2**on_boundary)
