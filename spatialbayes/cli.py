"""The ``spatialbayes`` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import spatialbayes as sb


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="spatialbayes", description=sb.__doc__)
    parser.add_argument("--version", action="version", version=sb.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="fit the two-stage model to the bundled Olinda data")
    fit = commands.add_parser("fit", help="fit the model that a TOML recipe describes")
    fit.add_argument("recipe", type=Path)
    for command, folder in ((demo, "demo"), (fit, "results")):
        purpose = f"folder to write (default: {folder})"
        command.add_argument("--out", type=Path, default=folder, help=purpose)
        command.add_argument("--quiet", action="store_true", help="show no progress or summary")
    compare = commands.add_parser("compare", help="rank saved fits of the same data")
    compare.add_argument("fits", type=Path, nargs="+", metavar="FIT.nc")
    compare.add_argument("--method", choices=("loo", "waic", "block", "composite"), default="loo")
    compare.add_argument("--folds", default="5", help="for block: a number, or a column of labels")
    compare.add_argument("--buffer", type=float, default=0.0, help="for block: a distance")
    compare.add_argument("--out", type=Path, help="folder for comparison.csv and comparison.html")
    given = parser.parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            (_compare if given.command == "compare" else _run)(given)
    except (sb.DataError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt as stop:
        print(f"interrupted. {stop}", file=sys.stderr)
        return 130
    return 0


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _compare(given: argparse.Namespace) -> None:
    from spatialbayes.report.tables import formatted

    stems = [path.stem for path in given.fits]
    names = stems if len(set(stems)) == len(stems) else list(map(str, given.fits))
    fits = {name: sb.load(path) for name, path in zip(names, given.fits, strict=True)}
    if given.out:
        given.out.mkdir(parents=True, exist_ok=True)
    folds = int(given.folds) if given.folds.isdecimal() else given.folds
    report = given.out / "comparison.html" if given.out and given.method != "composite" else None
    table = sb.compare(fits, given.method, folds=folds, buffer=given.buffer, report=report)
    print(formatted(table).to_string())
    if given.out:
        sb.export(table, given.out / "comparison.csv")


def _write_totals(totals: Any, folder: Path) -> str:
    from spatialbayes import files

    sb.export(totals, folder / "totals.csv")
    if totals["mean"].ndim == 2 and totals.sizes["region"] <= 12:
        with files.replacing(folder / "index.png") as scratch:
            sb.plot.index(totals).savefig(scratch, dpi=150)
    if "geometry" not in totals.coords or totals["mean"].isnull().all():
        return ", totals.csv"
    sb.export(totals, folder / "totals.gpkg")
    with files.replacing(folder / "totals.png") as scratch:
        sb.plot.totals(totals).savefig(scratch, dpi=150)
    return ", totals.csv, totals.gpkg, totals.png"


def _run(given: argparse.Namespace) -> None:
    # Imported here so that --help answers at once.
    from spatialbayes import files, recipes
    from spatialbayes.report import page

    extra, wanted = {}, None
    if given.command == "demo":
        data, sampling = sb.datasets.load("olinda"), {"seed": 1}
        formulas = "residents ~ elevation + slope", "vegetated ~ elevation + slope + residents"
        model = sb.models.two_stage(data, *formulas, trials=16)
        ratios = sb.explore.log_odds_ratios(data["vegetated"], trials=16)
        extra["log_odds_ratios"] = sb.plot.log_odds_ratios(ratios)
    else:
        model, sampling = recipes.read(given.recipe)
        wanted = recipes.totals(given.recipe, model)
    given.out.mkdir(parents=True, exist_ok=True)
    fit = sb.fit(model, progress=not given.quiet, **sampling)
    fit.save(given.out / "fit.nc")
    files.write_csv(fit.summary(), given.out / "summary.csv")
    figures = page.figures(fit) | extra
    for name, figure in figures.items():
        with files.replacing(given.out / f"{name}.png") as scratch:
            figure.savefig(scratch, dpi=150)
    page.write(fit, given.out / "report.html", figures)
    written = "fit.nc, summary.csv, report.html"
    if len(effects := fit.effects()):
        files.write_csv(effects, given.out / "effects.csv")
        written += ", effects.csv"
    for target, limit in fit._specification.thresholds.items():
        found = fit.predict(target=target, scale="expected", exceed=limit)
        if "y" not in found.dims:
            sb.export(found, given.out / f"{target}.csv")
            written += f", {target}.csv"
    if wanted is not None:  # last, so that a failure here loses nothing else
        written += _write_totals(fit.totals(**wanted), given.out)
    if not given.quiet:
        print(fit.summary().to_string(float_format="{:.4g}".format), fit.check(), sep="\n\n")
        print(f"\nWrote {written} and {len(figures)} figures to {given.out}")
    if fit._record["interrupted"]:
        raise KeyboardInterrupt("The draws made so far were written, marked as incomplete.")
