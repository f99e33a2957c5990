"""What the timing scripts share: new processes, other revisions, ratios and the files of results."""

import argparse
import contextlib
import json
import multiprocessing
import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path

import psutil

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent
OUTPUT = HERE / "output"
TRIAL = OUTPUT / "trial"
ONE_BLAS_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
_CACHE_SETTINGS = ("JAXGLM_NO_CACHE", "JAX_COMPILATION_CACHE_DIR")


def parser_for(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--shrink",
        type=int,
        default=1,
        metavar="N",
        help="try the script on one row in N; any results then go to benchmarks/output/trial",
    )
    return parser


def shared_file(name: str) -> Path:
    if not os.environ.get("JAXGLM_SHARED"):
        raise SystemExit(f"Set JAXGLM_SHARED to a folder that holds data/{name}.")
    return Path(os.environ["JAXGLM_SHARED"], "data", name)


@contextlib.contextmanager
def empty_cache() -> Iterator[None]:
    """Processes that start inside have jaxglm's default cache, as a new user has."""
    before = dict(os.environ)
    with tempfile.TemporaryDirectory() as folder:
        for name in _CACHE_SETTINGS:
            os.environ.pop(name, None)
        os.environ["XDG_CACHE_HOME"] = folder
        try:
            yield
        finally:
            os.environ.clear()
            os.environ.update(before)


def new_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def alone(function: Callable, *arguments):
    with empty_cache(), new_process() as process:
        return process.submit(function, *arguments).result()


@contextlib.contextmanager
def checked_out(revision: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", revision, "jaxglm"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def run_python(source: Path, *arguments: object):
    """The JSON that a new Python prints, with the jaxglm that lies in `source`."""
    environment = {**os.environ, "PYTHONPATH": f"{source}{os.pathsep}{HERE}"}
    command = [sys.executable, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=environment, cwd=HERE))


def ratios(theirs: list[float], ours: list[float]) -> dict[str, float]:
    """Each is of two times from the same turn, so a slow spell of the machine falls on both."""
    found = [other / own for other, own in zip(theirs, ours, strict=True)]
    return {"median": statistics.median(found), "low": min(found), "high": max(found), "turns": len(found)}


def two_digits(number: float) -> str:
    """Times move too much between runs for a third digit to mean anything."""
    return f"{float(f'{number:.2g}'):,.0f}" if number >= 9.95 else f"{number:#.2g}"


def with_range(ratio: dict[str, float]) -> str:
    return f"{two_digits(ratio['median'])} ({two_digits(ratio['low'])} to {two_digits(ratio['high'])})"


def _processor() -> str:
    with contextlib.suppress(OSError, IndexError):
        return re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return platform.processor() or platform.machine()


def _version(tool: str) -> str:
    if tool in ("R", "glmmTMB", "mgcv", "glmnet", "pscl"):
        asked = "getRversion()" if tool == "R" else f"packageVersion('{tool}')"
        return subprocess.check_output(["Rscript", "-e", f"cat(format({asked}))"], text=True)
    return metadata.version(tool)


def setup(*tools: str) -> dict:
    memory = psutil.virtual_memory().total / 2**30
    versions = {name: _version(name) for name in ("jax", "numpy", "pandas", *tools)}
    return {
        "machine": f"{os.cpu_count()} cores of {_processor()}, with {memory:.0f} GB",
        "versions": {"Python": platform.python_version(), **versions},
    }


def load(name: str, folder: Path) -> dict:
    path = folder / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def save(name: str, key: str, result: dict, shrink: int) -> None:
    """Other keys keep their results, so a script can be run in pieces."""
    folder = OUTPUT if shrink == 1 else TRIAL
    folder.mkdir(parents=True, exist_ok=True)
    merged = {**load(name, folder), key: result}
    (folder / f"{name}.json").write_text(json.dumps(merged, indent=1))
