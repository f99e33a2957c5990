"""`jaxglm check-device`."""

import argparse
from typing import Any

from jaxglm.output.device_check import DEFAULT_ROWS, check_device


class Failed(Exception):
    """The check ran, and found a fault."""


def add_command(commands: Any) -> None:
    check = commands.add_parser(
        "check-device",
        help="check a GPU's results against the CPU's, and time both",
        description="Fit simulated models on a device and on the CPU, and print a Markdown table to send in.",
        epilog="example: jaxglm check-device --device gpu:0",
    )
    check.set_defaults(run=_run)
    check.add_argument("--device", default="gpu", help="such as gpu:0 or cpu (default: gpu)")
    check.add_argument("--rows", type=int, default=DEFAULT_ROWS, help="of each model (default: %(default)s)")


def _run(arguments: argparse.Namespace) -> None:
    if not check_device(arguments.device, arguments.rows):
        raise Failed(f"Not every fit on {arguments.device} agrees with the CPU's. Please send in the table.")
