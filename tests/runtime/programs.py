"""Running a program in a new interpreter, for what depends on the state of a whole process."""

import json
import os
import subprocess
import sys

_HANG_SECONDS = 600


def start(program, *arguments, **environment):
    """A variable that is given as None is unset."""
    variables = {**os.environ, "JAX_PLATFORMS": "cpu", **environment}
    return subprocess.Popen(
        [sys.executable, "-c", program, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env={name: value for name, value in variables.items() if value is not None},
    )


def result_of(process):
    """The JSON that the program printed."""
    try:
        output, errors = process.communicate(timeout=_HANG_SECONDS)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return json.loads(output)


def run(program, *arguments, **environment):
    return result_of(start(program, *arguments, **environment))
