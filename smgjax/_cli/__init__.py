"""The command line.

Each command is a module with ``register(commands)``, which adds its parser, and ``run(args)``.
These modules import the numerical libraries inside functions, so that ``--help`` is quick.
"""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from smgjax import __version__
from smgjax._cli import fair, front, predict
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
    for command in (front, fair, predict):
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
            _enable_compilation_cache()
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


def _make_private(folder: Path) -> bool:
    """Close a folder and its parent to other users, and say whether all in it is the user's own.
    JAX runs whatever it finds in its cache."""
    try:
        for each in (folder.parent, folder):
            each.mkdir(parents=True, exist_ok=True)
            each.chmod(0o700)
        owners = {path.lstat().st_uid for path in (folder.parent, folder, *folder.iterdir())}
    except OSError:
        return False
    return os.name != "posix" or owners == {os.getuid()}


def _enable_compilation_cache() -> None:
    """Keep compiled programs between runs: compiling takes longer than most runs do."""
    import jax
    import pooch

    folder = pooch.os_cache("smgjax") / "jax"
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and _make_private(folder):
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
