"""The command line. Each command parses its arguments, calls one verb and prints.

A command's module imports what is slow (pydantic, NumPy, JAX, matplotlib) inside the command, so
that `--help` answers at once and an error in a study comes before JAX loads.
"""

from synthesis.cli.app import main, run

__all__ = ["main", "run"]
