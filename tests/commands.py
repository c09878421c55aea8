"""Running the command line in this process."""

import argparse
import contextlib
import io

from smgjax import _cli
from smgjax._cli import fair, fair_rows

ADULT = (
    "age,workclass,fnlwgt,education,education-num,marital-status,occupation,relationship,race,sex,"
    "capital-gain,capital-loss,hours-per-week,native-country,income"
)


def run(*argv):
    out, err = io.StringIO(), io.StringIO()
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        return _cli.main([str(word) for word in argv]), out.getvalue(), err.getvalue()


def prepare(*argv):
    """The encoded rows of `smgjax fair`, with no fit."""
    parser = argparse.ArgumentParser()
    fair.register(parser.add_subparsers())
    return fair_rows.prepare(parser.parse_args(["fair", *map(str, argv)]))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}
