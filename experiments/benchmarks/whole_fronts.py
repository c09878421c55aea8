"""What `archive`, `end_steps` and `proposals` earn in PF-SMG: the median IGD of ten seeds."""

import jax
import numpy as np

import smgjax
from experiments import cases, common
from experiments.paper.forms import GROWING, THINNED

FORMS = {
    "neither": {},
    "end_steps": {"end_steps": THINNED["end_steps"]},
    "archive": {"archive": THINNED["archive"]},
    "both": THINNED,
    "and proposals": THINNED | {"proposals": smgjax.proposals.default(2)},
}


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", help="the names of some problems or data sets")
    args, rows = common.start(parser, argv), []
    keys = jax.random.split(jax.random.key(args.seed), 1 if args.quick else 10)
    names = ["JOS2"] if args.quick else args.only or [*smgjax.problems.names(), *common.DATA_SETS]
    for name in names:
        is_data = name in common.DATA_SETS
        ((_, problem, truth),) = (
            cases.logistic([name]) if is_data else cases.synthetic(names=[name])
        )
        row = {"problem": name}
        for form, options in FORMS.items():
            options = options | (GROWING if is_data else {})
            fronts = (smgjax.pf_smg(problem, key, **options) for key in keys)
            scores = [smgjax.metrics.igd(front, truth) for front in fronts]
            row[form] = np.median(scores)
            if form == "both":
                row["both, worst"] = max(scores)
        rows.append(row)
    common.table(args, "whole_fronts", rows)


if __name__ == "__main__":
    main()
