"""Run the manual's examples, and write what they print and draw into its pages.

    python docs/make_output.py [page ...]

An example is a `python` block, or an `sh` block of `jaxglm` commands. A page's examples run in order and
share their names. What one prints goes into a `text` block below it. Each figure that it draws is saved under
the name in the next picture link, `![what it shows](images/name.png)`, which you write below the example.
"""

import argparse
import contextlib
import io
import math
import os
import re
import shlex
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image

import jaxglm as jg
from jaxglm import cli

DOCS = Path(__file__).resolve().parent
EXAMPLE = re.compile(
    r"(?P<source>^```(?P<language>python|sh(?=\njaxglm ))\n(?P<code>.*?)^```\n)"
    r"(?:\n```text\n(?P<printed>.*?)^```\n)?"
    r"(?P<links>(?:\n!\[[^\]]*\]\(images/[\w-]+\.png\)\n)*)",
    re.DOTALL | re.MULTILINE,
)
NUMBER = re.compile(r"(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?)")
INCIDENTAL = re.compile(r"in \d+ iterations?|dtype: \w+")
RELATIVE_TOLERANCE = 1e-3
ROUNDING_ERROR = 1e-10


@dataclass(frozen=True)
class Example:
    """A block as it stands in the page, and what it printed and drew just now."""

    block: re.Match[str]
    printed: str
    figures: list[Figure]

    @property
    def pictures(self) -> list[str]:
        return re.findall(r"\((images/[\w-]+\.png)\)", self.block["links"])

    @property
    def line(self) -> int:
        return self.block.string.count("\n", 0, self.block.start()) + 1

    def markdown(self) -> str:
        output = f"\n```text\n{self.printed}\n```\n" if self.printed else ""
        return self.block["source"] + output + self.block["links"]


def pages() -> list[Path]:
    """Those with an example. The code in development.md is for pasting into the package, and is not run."""
    found = sorted(page for page in DOCS.glob("*.md") if page.name != "development.md")
    return [page for page in found if EXAMPLE.search(page.read_text(encoding="utf-8"))]


@contextlib.contextmanager
def _printing_fit_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        show_others = warnings.showwarning

        def show(message, category, *where):
            if issubclass(category, jg.FitWarning):
                print(f"FitWarning: {message}")
            else:
                show_others(message, category, *where)

        warnings.simplefilter("always", jg.FitWarning)
        warnings.showwarning = show
        yield


def _execute(block: re.Match[str], page: Path, names: dict) -> None:
    if block["language"] == "python":
        exec(compile(block["code"], page.name, "exec"), names)
        return
    for command in block["code"].splitlines():
        if status := cli.main(shlex.split(command)[1:]):
            raise RuntimeError(f"{page.name}: `{command}` ended with status {status}.")


def inputs(page: Path) -> list[Path] | None:
    """The files that a page's examples read. None if one is a real portfolio that is not at hand."""
    text = page.read_text(encoding="utf-8")
    own = [path for path in DOCS.glob("*.csv") if f'"{path.name}"' in text]
    real = re.findall(r'read_table\("(fremtpl2\w+\.csv\.gz)"', text)
    shared = os.environ.get("JAXGLM_SHARED")
    if real and not shared:
        return None
    return own + [Path(shared, "data", name).resolve() for name in real]


def run(page: Path) -> list[Example]:
    """Run a page's examples in a folder that holds only their `inputs`."""
    files = inputs(page)
    if files is None:
        raise SystemExit(f"{page.name} reads freMTPL2. Set JAXGLM_SHARED to the folder that has it.")
    matplotlib.use("Agg")
    pyplot.close("all")
    text = page.read_text(encoding="utf-8")
    names: dict = {}
    examples = []
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        pd.option_context("display.width", 110, "display.max_columns", None),
        _printing_fit_warnings(),
    ):
        for path in files:
            shutil.copy(path, folder)
        for block in EXAMPLE.finditer(text):
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                _execute(block, page, names)
            printed = "\n".join(line.rstrip() for line in stream.getvalue().splitlines()).strip("\n")
            figures = [pyplot.figure(number) for number in pyplot.get_fignums()]
            pyplot.close("all")
            examples.append(Example(block, printed, figures))
    return examples


def _same_number(first: str, second: str) -> bool:
    numbers = [Decimal(text.replace(",", "")) for text in (first, second)]
    allowed = ROUNDING_ERROR
    if "." in first + second:  # rounding may have tipped the last digit
        allowed += 1.01 * 10.0 ** min(number.as_tuple().exponent for number in numbers)
    return math.isclose(*numbers, rel_tol=RELATIVE_TOLERANCE, abs_tol=allowed)


def agrees(shown: str, printed: str) -> bool:
    """Are the words the same, and the numbers close? Spacing and counts of iterations may differ."""
    first, second = (NUMBER.split(INCIDENTAL.sub("", text)) for text in (shown, printed))
    if [words.split() for words in first[::2]] != [words.split() for words in second[::2]]:
        return False
    return all(map(_same_number, first[1::2], second[1::2]))


def faults(page: Path) -> list[str]:
    """What is stale or missing in a page."""
    found = []
    for example in run(page):
        place = f"{page.name}:{example.line}"
        if not agrees(example.block["printed"] or "", example.printed):
            found.append(f"{place}: the output is stale. It is now:\n{example.printed}")
        if len(example.figures) != len(example.pictures):
            found.append(f"{place}: {len(example.figures)} drawn, but {len(example.pictures)} linked")
        found += [
            f"{place}: {name} is missing" for name in example.pictures if not (page.parent / name).exists()
        ]
    return found


def save_small(figure: Figure, path: Path) -> None:
    """A palette makes the file a third of the size."""
    path.parent.mkdir(exist_ok=True)
    figure.savefig(stream := io.BytesIO(), format="png", dpi=100)
    Image.open(stream).convert("RGB").quantize(256, dither=Image.Dither.NONE).save(path, optimize=True)


def write(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    for example in reversed(run(page)):
        if len(example.figures) != len(example.pictures):
            raise SystemExit(f"{page.name}:{example.line}: give each figure one picture link below it.")
        for figure, name in zip(example.figures, example.pictures, strict=True):
            save_small(figure, page.parent / name)
        text = text[: example.block.start()] + example.markdown() + text[example.block.end() :]
    page.write_text(text, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("pages", nargs="*", type=Path, metavar="page", help="all of them, if left out")
    for page in parser.parse_args().pages or pages():
        write(page.resolve())
        print(page.name, flush=True)


if __name__ == "__main__":
    main()
