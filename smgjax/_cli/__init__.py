"""The command line.

Each command is a module with ``register(commands)``, which adds its parser, and ``run(args)``.
These modules import the numerical libraries inside functions, so that ``--help`` is quick.
"""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from smgjax import __version__
from smgjax._cli import cache, fair, front, predict
from smgjax._cli.output import print_message


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        print_message("error", f"{message}; see '{self.prog} --help'")
        self.exit(2)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status.

    Example:
        >>> main(["--version"])  # doctest: +ELLIPSIS
        smgjax ...
        0
    """
    parser = _Parser(prog="smgjax", description="Pareto fronts by stochastic multi-gradients.")
    parser.add_argument("--version", action="version", version=f"smgjax {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (front, fair, predict, cache):
        command.register(commands)
    try:
        args = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print_message("warning", message)
            # An unusable cache costs a compilation and nothing else.
            warnings.filterwarnings("ignore", "Error .* persistent compilation cache")
            args.run(args)
            sys.stdout.flush()
    except KeyboardInterrupt:
        print_message("error", "interrupted")
        return 130
    except BrokenPipeError:
        # The reader has left, as `head` does. Give the flush at exit somewhere to go.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        expected = isinstance(error, ValueError | OSError)
        print_message("error", error if expected else f"{type(error).__name__}: {error}")
        return 1
    return 130 if getattr(args, "interrupted", False) else 0
