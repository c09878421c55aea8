"""``smgjax predict``: score new rows with a stored model."""

import argparse
import sys
import tempfile
from pathlib import Path

from smgjax._cli import options, output


def register(commands: argparse._SubParsersAction) -> None:
    """Add this command's parser."""
    parser = commands.add_parser(
        "predict",
        help="score new rows with a model from 'smgjax fair FILE'",
        description="Write each row's predicted class, and the probability of the positive class, "
        "as CSV. Columns may be in any order, and the label and the group need not be there.",
    )
    parser.add_argument("model", metavar="DIR", type=Path, help="the --out folder of 'fair'")
    parser.add_argument("file", metavar="FILE", type=Path, help="the rows to score")
    parser.add_argument(
        "--point", type=int, metavar="N", help="a point of the front (default: the selected one)"
    )
    parser.add_argument(
        "--keep", action="append", metavar="COLUMN", help="copy this column, such as an identifier"
    )
    parser.add_argument("--out", type=Path, metavar="FILE", help="(default: standard output)")
    options.add_reading_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    """Write the predictions, with notes on standard error."""
    from smgjax.fair import _model

    model = _model.load(args.model)
    if args.out:
        if args.out.is_dir() or not args.out.parent.is_dir():
            raise ValueError(f"--out must be a file in a folder that exists, not {args.out}")
        output.check_not_input(args.out, [args.file, args.model, args.model / _model.FILE])
    table = model.read(args.file, **options.reading_options(args))
    classes, probabilities = model.predict(table, args.point)
    own = {"line": table.lines, "prediction": classes, "probability": probabilities}
    kept = {
        f"{name} (input)" if name in own else name: table.texts(name)
        for name in options.columns(table, args.keep)
    }
    for note in table.notes:
        output.print_message("note", note)
    if model.unmet and args.point is None:
        output.print_message("warning", f"this model does not meet {model.unmet}; see its report")
    if not args.out:
        output.write_csv(sys.stdout, kept | own)
    elif args.out.exists() and not args.out.is_file():  # a pipe or a device is not to be replaced
        output.save_csv(args.out, kept | own)
    else:
        target = args.out.resolve()
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".smgjax-") as staging:
            output.save_csv(draft := Path(staging) / target.name, kept | own)
            draft.replace(target)
        print(f"wrote {len(table)} predictions to {args.out}")
