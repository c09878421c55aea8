"""``smgjax fair FILE``: fit a front to the user's table, print it and write its files."""

import argparse
import textwrap
import time
from pathlib import Path
from typing import Any

import numpy as np

from smgjax._cli import fair_rows, options, output, report, solving
from smgjax._tables import encoding
from smgjax.fair import ParetoClassifier, _model, _rates
from smgjax.fair._rates import CRITERIA, Rates


def run(args: argparse.Namespace) -> None:
    """Fit and select on the training rows; the held-out rows are only scored."""
    if args.out:
        sources = [Path(args.name), *filter(None, [args.test])]
        output.check_folder(args.out, [_model.FILE, report.FILE], sources)
    data = fair_rows.prepare(args)
    output.print_facts(data.facts)
    for note in data.notes:
        print(f"note: {note}")

    criterion, start = args.criterion or "group-loss", time.perf_counter()
    fitted = ParetoClassifier(
        criterion,
        rule=args.select,
        max_gap=args.max_gap,
        method=args.method,
        random_state=args.seed,
    )._fit(*data.rows["training"], **options.solver_options(args))
    front, point, rate = fitted.front_, fitted.index_, CRITERIA[criterion]
    w, b = front.x["w"], front.x["b"]
    rates = {part: _rates.measure(w, b, *r, len(data.groups)) for part, r in data.rows.items()}
    facts = {"criterion": criterion, **solving.run_facts(front, args, time.perf_counter() - start)}
    facts["selected"] = f"point {point}, on the training rows: {_reason(args, rate)}"
    print()
    output.print_facts(facts)
    _print_points(rates, rate, point)
    _print_groups(rates, data.groups, point)
    if not args.out:
        print("\nnothing was saved; --out DIR keeps the model and writes a report")
        return

    model = _model.Model(
        header=data.header,
        label=data.label.name,
        groups=data.group_columns,
        classes=data.label.classes,
        criterion=criterion,
        columns=data.columns,
        w=w,
        b=b,
        selected=point,
    )
    page = report.render(data, data.facts | facts, rates, rate, point, args.out)
    more = {_model.FILE: model.save, report.FILE: lambda path: path.write_text(page, "utf-8")}
    ax = _picture(Path(args.name).name, fitted, data.groups)
    output.write(args.out, front, _columns(fitted, data, rates), ax, more)
    print(f"predict with: {report.command(args.out)} --point {point}")


def _reason(args: argparse.Namespace, rate: str) -> str:
    if args.max_gap is None or args.interrupted:
        return args.select or ("minmax" if rate == "accuracy" else "knee")
    limit = f"with a gap in {report.TITLES[rate]} of at most {args.max_gap:g}"
    return f"{args.select or 'the most accurate'} {limit}"


def _shown(value: float, form: str = ".1%") -> str:
    return "undefined" if np.isnan(value) else format(value, form)


def _print_points(rates: dict[str, Rates], rate: str, selected: int) -> None:
    last = len(rates["training"].loss) - 1
    titles = [f"{part} {what}" for part in rates for what in ("accuracy", "gap")]
    figures = [a for r in rates.values() for a in (r.overall("accuracy"), r.gap(rate))]
    rows = [
        [f"{i} (selected)" if i == selected else str(i), *(_shown(a[i]) for a in figures)]
        for i in sorted({selected, *np.linspace(0, last, 5).round().astype(int).tolist()})
    ]
    print(f"\nAlong the front; the gap is the largest between two groups in {report.TITLES[rate]}")
    output.print_table([["point", *titles], *rows])


def _print_groups(rates: dict[str, Rates], groups: list[str], point: int) -> None:
    for part, r in rates.items():
        print(f"\nPoint {point} on the {part} rows")
        rows = [
            [name, str(r.rows[g]), _shown(r.loss[point, g], ".4f")]
            + [_shown(a[point, g]) for a in r[2:]]
            for g, name in enumerate(groups)
        ]
        output.print_table([["group", "rows", *report.TITLES.values()], *rows])


def _columns(fitted: ParetoClassifier, data: fair_rows.Inputs, rates: dict[str, Rates]) -> dict:
    front, rate = fitted.front_, CRITERIA[fitted.criterion]
    points = np.arange(len(front.f))
    figures = {}
    for part, r in rates.items():
        prefix = part.replace("-", "_")
        figures[f"{prefix}_accuracy"] = r.overall("accuracy")
        figures[f"{prefix}_{rate}_gap"] = r.gap(rate)
        for name in report.TITLES:
            for group, values in zip(data.groups, getattr(r, name).T, strict=True):
                figures[f"{prefix}_{name}[{group}]"] = values
    names = [f"w[{name}]" for name in encoding.input_names(data.columns)]
    return {
        "point": points,
        "selected": (points == fitted.index_).astype(int),
        **output.numbered("f", front.f),
        **{name: [_shown(v, ".8g") for v in values] for name, values in figures.items()},
        "b": front.x["b"],
        **dict(zip(names, front.x["w"].T, strict=True)),
    }


def _picture(title: str, fitted: ParetoClassifier, groups: list[str]) -> Any:
    from smgjax import plot

    count = fitted.front_.f.shape[1]
    if fitted.criterion == "group-loss":
        width = {2: 60, 3: 30}.get(count, 16)
        labels = [
            textwrap.fill(f"loss of {name}" if count < 4 else name, width, max_lines=4)
            for name in groups[:count]
        ]
    else:
        rate = report.TITLES[CRITERIA[fitted.criterion]]
        labels = ["loss on all rows", f"smooth stand-in for the gap in {rate}"]
    ax: Any = output.new_axes(f"{title}, training rows", count)
    if count == 3:
        ax.locator_params(nbins=4)
    if count > 3:
        ax.figure.set_size_inches(max(6.4, 1.4 * count), 5.5)
        ax.set_title(ax.get_title(), pad=28, parse_math=False)  # above the legend
    return plot.front(fitted.front_, labels=labels, label="front", selected=[fitted.index_], ax=ax)
