"""Running the command line in this process."""

import contextlib
import io

from smgjax import _cli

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


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}
