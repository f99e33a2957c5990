"""The manual shows what the code prints, its links lead somewhere, and the docstrings' examples hold."""

import doctest
import importlib
import inspect
import pkgutil
import re
import shlex
from pathlib import Path

import pytest

import jaxglm as jg
from docs import make_output
from jaxglm.cli import main
from jaxglm.display import Printable

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "benchmarks/README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = re.findall(r"^::: (.*)", (ROOT / "docs/reference.md").read_text(encoding="utf-8"), re.MULTILINE)
EXPORTS = [*jg.__all__, "GLMRegressor"]
MODULES = [
    "jaxglm",
    *(
        module.name
        for module in pkgutil.walk_packages(jg.__path__, "jaxglm.")
        if module.name != "jaxglm.__main__"
    ),
]


def examples(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", make_output.pages(), ids=lambda page: page.name)
def test_the_output_is_current(page):
    if make_output.inputs(page) is None:
        pytest.skip("JAXGLM_SHARED is not set, and this page reads freMTPL2.")
    faults = make_output.faults(page)
    assert not faults, "\n\n".join([*faults, f"Run `python docs/make_output.py docs/{page.name}`."])


def test_stale_output_and_a_missing_picture_are_found(tmp_path):
    page = tmp_path / "page.md"
    code = "from matplotlib import pyplot\npyplot.plot([1, 2])\nprint('rate', 1 / 8)"
    page.write_text(f"```python\n{code}\n```\n\n![A line](images/line.png)\n")
    assert len(make_output.faults(page)) == 2
    make_output.write(page)
    assert make_output.faults(page) == []

    page.write_text(page.read_text().replace("0.125", "0.135"))
    (tmp_path / "images/line.png").unlink()
    stale, missing = make_output.faults(page)
    assert "stale" in stale
    assert "images/line.png is missing" in missing


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("se  0.0123", "se 0.0124", True),
        ("deviance 12,475.07", "deviance 12,475.2", True),
        ("gap 1e-17", "gap -3e-16", True),
        ("converged in 5 iterations", "converged in 6 iterations", True),
        ("se 0.0123", "se 0.0126", False),
        ("se 0.5", "se 0.5312", False),
        ("estimate 0.25", "estimate -0.25", False),
        ("pvalue 1.2e-05", "pvalue 1.2e-06", False),
        ("on 6 df", "on 7 df", False),
        ("estimate 1.5", "estimate NaN", False),
        ("lower 1.5", "upper 1.5", False),
        ("1.5", "1.5 2.5", False),
    ],
)
def test_only_last_digits_may_differ(shown, printed, same):
    assert make_output.agrees(shown, printed) is same


def test_every_picture_is_shown_and_small():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for picture in (ROOT / "docs").rglob("*.png"):
        assert f"{picture.name})" in manual, picture.name
        assert picture.stat().st_size < 100_000, picture.name


# The README's Python example needs freMTPL2. It is run by a test that also prices from its workbook.
def test_the_readmes_command_prints_what_is_shown(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (command,) = re.findall(r"&& jaxglm (.*)", "".join(examples(ROOT / "README.md", "sh")))
    assert main(shlex.split(command)) == 0
    assert make_output.agrees(examples(ROOT / "README.md", "text")[0], capsys.readouterr().out)


def test_the_interface_page_names_every_export():
    page = (ROOT / "docs/interface.md").read_text(encoding="utf-8")
    assert [name for name in EXPORTS if f"`{name}`" not in page] == []


def test_the_reference_has_every_export_and_result():
    results = [result for result in Printable.__subclasses__() if result.__name__ not in jg.__all__]
    expected = [f"jaxglm.{name}" for name in EXPORTS]
    expected += [f"{result.__module__}.{result.__name__}" for result in results]
    assert sorted(REFERENCE) == sorted(expected)


def public_functions():
    """The reference's functions, those of its modules and the methods of its classes, by name."""
    found = {}
    for name in REFERENCE:
        listed = pkgutil.resolve_name(name)
        if inspect.ismodule(listed):
            found |= {f"{name}.{member}": getattr(listed, member) for member in listed.__all__}
        elif inspect.isclass(listed):
            members = (member for member in dir(listed) if not member.startswith("_"))
            found |= {f"{name}.{member}": getattr(listed, member) for member in members}
        else:
            found[name] = listed
    return {
        name: member
        for name, member in found.items()
        if (inspect.isfunction(member) or inspect.ismethod(member))
        and not member.__module__.startswith("sklearn")
    }


def section(function, heading):
    """The text under a NumPy-style heading of the docstring."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}$", inspect.getdoc(function) or "", flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True)).get(heading, "")


def docstring_faults(function):
    # An entry is a line of names, perhaps with a type, above an indented description.
    entries = re.findall(r"^([^\s:][^:\n]*).*\n +\S", section(function, "Parameters"), re.MULTILINE)
    described = [name.strip(" *") for entry in entries for name in entry.split(",")]
    arguments = [name for name in inspect.signature(function).parameters if name != "self"]
    faults = [f"`{name}` is not described" for name in arguments if name not in described]
    faults += [f"`{name}` is no argument" for name in described if name not in arguments]
    if ">>> " not in section(function, "Examples"):
        faults.append("there is no example")
    return faults


@pytest.mark.parametrize("name", public_functions())
def test_the_reference_describes_every_argument_and_gives_an_example(name):
    assert docstring_faults(public_functions()[name]) == []


def test_gaps_in_a_description_are_found():
    def rate(claims, years, *others, floor=0, cap=1):
        """Claims a year, up to `cap`.

        Parameters
        ----------
        claims, *others : int
            The counts.
        years : float
        days : float
            The exposure.

        Returns
        -------
        floor : float
            At the least.
        """

    assert docstring_faults(rate) == [
        "`years` is not described",
        "`floor` is not described",
        "`cap` is not described",
        "`days` is no argument",
        "there is no example",
    ]
    assert {"jaxglm.glm", "jaxglm.Fit.predict", "jaxglm.plot.lift"} <= set(public_functions())


def has_examples(name):
    return any(test.examples for test in doctest.DocTestFinder().find(importlib.import_module(name)))


@pytest.mark.parametrize("name", [name for name in MODULES if has_examples(name)])
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert doctest.testmod(importlib.import_module(name), verbose=False).failed == 0


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).strip().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([\w./-]*)(?:#([\w-]+))?\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
