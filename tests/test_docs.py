"""Every Python example in the README, the docs and the docstrings runs."""

import doctest
import importlib
import re
import shlex
from pathlib import Path

import pytest

import jaxglm as jg
from jaxglm.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


# The README's example has a test of its own, which also prices from its workbook.
@pytest.mark.parametrize("page", [page for page in PAGES[1:] if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)
    assert names["jg"] is jg


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", ROOT / "docs/command-line.md"], ids=lambda page: page.name
)
def test_commands_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXGLM_NO_CACHE", "1")
    commands = re.findall(r"(?:^|&& )jaxglm (.*)", "".join(examples(page, "sh")), re.MULTILINE)
    assert {main(shlex.split(command)) for command in commands} == {0}


def test_the_interface_page_names_every_export():
    page = (ROOT / "docs/interface.md").read_text(encoding="utf-8")
    assert [name for name in jg.__all__ if f"`{name}`" not in page] == []


def test_docstring_examples():
    modules = {getattr(getattr(jg, name), "__module__", "jaxglm") for name in jg.__all__}
    results = [doctest.testmod(importlib.import_module(name)) for name in sorted(modules)]
    assert sum(result.attempted for result in results) > 0
    assert not any(result.failed for result in results)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([\w./-]+)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
