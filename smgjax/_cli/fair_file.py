"""``smgjax fair FILE``: fit a front to the user's table, print it and write its files."""

import argparse
import shutil
import textwrap
import time
from pathlib import Path

import numpy as np

from smgjax._cli import fair_picture, fair_result, fair_rows, options, output, report, solving
from smgjax._cli.fair_result import Result, ends, percent
from smgjax._front import Front
from smgjax.fair import ParetoClassifier, _intervals, _model, _rates, _scores, _trees
from smgjax.fair._objectives import DEFAULT_L2
from smgjax.fair._rates import CRITERIA, RATES, TITLES
from smgjax.fair._rows import Examples

FILES = (_model.FILE, report.FILE)
UNMET_FOLDER = "max-gap-not-met"
_POINTS_SHOWN = 5


def run(args: argparse.Namespace) -> None:
    """Fit and select on the training rows; the held-out rows are only scored."""
    if args.out:
        output.check_folder(args.out, FILES, [Path(args.name), *filter(None, [args.test])])
    data = fair_rows.prepare(args)
    output.print_facts(data.facts)
    for note in data.notes:
        print(f"note: {note}")

    model, training, facts = _fit(data, args)
    model, refusal = _within_limit(model, args)
    w, b, rows = model.front_.x["w"], model.front_.x["b"], {"training": training}
    if held := data.rows.get("held-out"):
        rows["held-out"] = held._replace(X=model._inputs(held.X))
    result = Result(
        data=data,
        tallies={part: _rates.tally(w, b, r, len(data.groups)) for part, r in rows.items()},
        gap=CRITERIA[model.criterion],
        point=model.index_,
        plain=model.plain_index_,
        unmet=args.max_gap if refusal else None,
        trees=model._base_scores,
    )
    facts["selected"] = f"point {result.point}, on the training rows: {_reason(args, result)}"
    warnings = fair_result.concerns(result, model.l2)
    _print(result, facts)
    for warning in warnings:
        output.print_message("warning", warning)

    if args.out:
        folder = _folder(args.out, is_failure=bool(refusal))
        page = report.render(result, data.facts | facts, warnings, w, folder)
        _write(folder, Path(args.name).name, model, result, page)
        refusal = refusal and f"{refusal} The run is kept in {folder}, with that point selected."
    else:
        print("\nnothing was saved; --out DIR keeps the model and writes a report")
    if refusal:
        raise ValueError(refusal)


def _fit(
    data: fair_rows.Inputs, args: argparse.Namespace
) -> tuple[ParetoClassifier, Examples, dict]:
    """The fitted front, the training rows as it saw them, and facts about the run."""
    start, is_boosting = time.perf_counter(), args.model == "boosting"
    model = ParetoClassifier(
        args.criterion or "group-loss",
        base=_trees.base() if is_boosting else None,
        estimate_group=not args.no_group_estimate,
        rule=args.select,
        l2=DEFAULT_L2 if args.l2 is None else args.l2,
        method=args.method,
        random_state=args.seed,
    )
    _, training, _ = model._fit(*data.rows["training"], **options.solver_options(args))
    run_facts = solving.run_facts(model.front_, args, time.perf_counter() - start)
    facts = {"criterion": model.criterion, "penalty": f"--l2 {model.l2:g}", **run_facts}
    if is_boosting:
        about = f"boosted trees; training figures are cross-fitted in {_scores.FOLDS} folds"
        facts = {"model": about + ", and no group is estimated" * args.no_group_estimate} | facts
    return model, training, facts


def _within_limit(
    model: ParetoClassifier, args: argparse.Namespace
) -> tuple[ParetoClassifier, str]:
    """The model that meets --max-gap; or the one that comes closest, and why it is refused."""
    if args.max_gap is None or args.interrupted:
        return model, ""
    try:
        return model.select(args.select, max_gap=args.max_gap), ""
    except ValueError as refusal:
        least = model.rates_.gap(CRITERIA[model.criterion]).min()
        return model.select(max_gap=float(least)), str(refusal)


def _folder(out: Path, is_failure: bool) -> Path:
    """Where to write. A run that fails never replaces earlier results."""
    has_results = any((out / name).exists() for name in (*output.FILES, *FILES))
    return out / UNMET_FOLDER if is_failure and has_results else out


def _reason(args: argparse.Namespace, result: Result) -> str:
    if args.max_gap is None or args.interrupted:
        return args.select or "balanced"
    if result.unmet is not None:
        return f"the smallest gap, since none is within {args.max_gap:g}"
    limit = f"with a gap in {TITLES[result.gap]} of at most {args.max_gap:g}"
    return f"{args.select or 'the most accurate'} {limit}"


def _print(result: Result, facts: dict) -> None:
    print()
    output.print_facts(facts)
    _print_points(result)
    for part in result.tallies:
        _print_groups(result, part)
    width = min(100, shutil.get_terminal_size((100, 0)).columns)
    print(
        "\nVerdict", *(textwrap.fill(text, width) for text in fair_result.verdict(result)), sep="\n"
    )


def _print_points(result: Result) -> None:
    scores = {part: result.scores(part) for part in result.tallies}
    best, gaps = result.undominated(), scores["training"].gap.value
    levels = np.linspace(gaps[best[0]], gaps[best[-1]], _POINTS_SHOWN)
    spread = best[np.abs(gaps[best] - levels[:, None]).argmin(axis=1)]
    points = sorted({result.plain, result.point, *spread.tolist()}, key=lambda i: -gaps[i])
    table = [["point"], *([_point_name(result, i)] for i in points), [result.always]]
    for part, score in scores.items():
        for name, figure in score._asdict().items():
            columns = [[f"{part} {name}", *(percent(figure.value[i]) for i in (*points, -1))]]
            if part == "held-out":
                columns.append(["95% interval", *(ends(figure, i) for i in (*points, -1))])
            for row, *cells in zip(table, *columns, strict=True):
                row += cells
    print(f"\nAlong the front; the gap is the largest between two groups in {TITLES[result.gap]}")
    output.print_table(table)


def _point_name(result: Result, point: int) -> str:
    roles = [
        name for name, at in (("plain", result.plain), ("selected", result.point)) if at == point
    ]
    return f"{point} ({', '.join(roles)})" if roles else str(point)


def _print_groups(result: Result, part: str) -> None:
    tally, point = result.tallies[part], result.point
    rates, loss = [_intervals.rate(tally, name) for name in RATES], tally.rates().loss[point]
    table = [["group", "rows", "loss", *(TITLES[name] for name in RATES)]]
    for g, name in enumerate(result.data.groups):
        figures = [_number(loss[g], ".4f"), *(percent(rate.value[point, g]) for rate in rates)]
        table.append([name, str(tally.counts[g].sum()), *figures])
        if part == "held-out" and tally.counts[g].any():
            table.append(["  95% interval", "", "", *(ends(rate, (point, g)) for rate in rates)])
    print(f"\nPoint {point} on the {part} rows")
    output.print_table(table)


def _number(value: float, form: str = ".8g") -> str:
    return "undefined" if np.isnan(value) else format(value, form)


def _write(folder: Path, title: str, fitted: ParetoClassifier, result: Result, page: str) -> None:
    data, front, trees = result.data, fitted.front_, result.trees
    model = _model.Model(
        header=data.header,
        label=data.label.name,
        groups=data.group_columns,
        classes=data.label.classes,
        criterion=fitted.criterion,
        columns=data.columns,
        w=front.x["w"],
        b=front.x["b"],
        selected=result.point,
        dialect=data.dialect,
        declared=data.declared,
        boosting=None if trees is None else _trees.copy(trees, data.rows["training"].X),
        unmet="" if result.unmet is None else f"--max-gap {result.unmet:g}",
    )
    more = {_model.FILE: model.save, report.FILE: lambda path: path.write_text(page, "utf-8")}
    ax = fair_picture.draw(f"{title}: {report.title(data)}", result)
    output.write(folder, front, _columns(front, result), ax, more)
    print(f"predict with: {report.command(folder)} --point {result.point}")


def _columns(front: Front, result: Result) -> dict:
    """The columns of front.csv. Those of earlier releases keep their places."""
    points, figures, intervals = np.arange(len(front.f)), {}, {}
    for part, tally in result.tallies.items():
        prefix, rates = part.replace("-", "_"), tally.rates()
        for name, figure in zip(
            ("accuracy", f"{result.gap}_gap"), result.scores(part), strict=True
        ):
            figures[f"{prefix}_{name}"] = figure.value[:-1]
            if part == "held-out":
                intervals[f"{prefix}_{name}_low"] = figure.low[:-1]
                intervals[f"{prefix}_{name}_high"] = figure.high[:-1]
        for name in ("loss", *RATES):
            for group, values in zip(result.data.groups, getattr(rates, name).T, strict=True):
                figures[f"{prefix}_{name}[{group}]"] = values
    names = [f"w[{name}]" for name in result.inputs]
    return {
        "point": points,
        "selected": (points == result.point).astype(int),
        **output.numbered("f", front.f),
        **{name: list(map(_number, values)) for name, values in figures.items()},
        "b": front.x["b"],
        **dict(zip(names, front.x["w"].T, strict=True)),
        "plain": (points == result.plain).astype(int),
        "undominated": np.isin(points, result.undominated()).astype(int),
        **{name: list(map(_number, values)) for name, values in intervals.items()},
    }
