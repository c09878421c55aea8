"""The README's picture: the published algorithm and `pareto_front` against the true front."""

import jax
from matplotlib.figure import Figure

import smgjax
from experiments import cases, common


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    key, figure = jax.random.key(args.seed), Figure(figsize=(10, 3.2), layout="constrained")
    shown = [*cases.synthetic(names=["SP1"] if args.quick else ["ZDT3", "MOP2"])]
    shown += [] if args.quick else cases.logistic(["heart"])
    for ax, (name, problem, truth) in zip(figure.subplots(1, 3), shown, strict=False):
        smgjax.plot.front(truth, label="true front", color="0.8", s=40, ax=ax)
        for solver, colour in ((smgjax.pareto_front, "#0072B2"), (smgjax.pf_smg, "#D55E00")):
            front = solver(problem, key)
            label = f"{solver.__name__}, IGD {smgjax.metrics.igd(front, truth):.0e}"
            smgjax.plot.front(front, label=label, color=colour, s=3, ax=ax)
        ax.set_title(name)
        ax.legend(fontsize="small")
    figure.savefig(args.out / "headline.png", dpi=110)


if __name__ == "__main__":
    main()
