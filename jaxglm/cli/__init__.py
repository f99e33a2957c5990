"""The command line. Each command has a module, which offers `add_command`."""

from jaxglm.cli.program import main

__all__ = ["main"]
