"""``smgjax front``: the front of a test problem, scored against the true one."""

import argparse

from smgjax._cli import options, output, solving


def register(commands: argparse._SubParsersAction) -> None:
    """Add this command's parser."""
    parser = commands.add_parser(
        "front",
        help="compute the Pareto front of a test problem",
        description="Compute the Pareto front of a test problem and score it against the true one.",
    )
    parser.add_argument("name", metavar="NAME", help="a test problem, such as ZDT3, SP1 or MOP2")
    options.add_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    """Solve the problem, print a summary and write the files."""
    from smgjax import metrics, problems
    from smgjax._host import cache

    problem = problems.get(args.name)
    name = {name.upper(): name for name in problems.names()}.get(
        args.name.upper(), args.name.upper()
    )
    with cache.our_objectives():
        front, facts = solving.solve(problem, args)
    truth = problems.true_front(name)
    output.print_facts({"problem": name, **facts, "IGD": f"{metrics.igd(front, truth):.2e}"})
    if args.out:
        from smgjax import plot

        ax = output.new_axes(name, objectives=truth.shape[1])
        plot.front(front, label=args.method, reference=truth, ax=ax)
        columns = output.numbered("f", front.f) | output.numbered("x", front.x)
        output.write(args.out, front, columns, ax)
