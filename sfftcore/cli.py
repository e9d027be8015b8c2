"""The `sfft-survey` command. Snakemake does all the scheduling."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn
from urllib.parse import quote

from sfftcore import __version__
from sfftcore.errors import InputError, SurveyError

# Snakemake options whose value is a path, which the user means from their own folder.
PATH_OPTIONS = (
    "--report",
    "--profile",
    "--workflow-profile",
    "--conda-prefix",
    "--apptainer-prefix",
)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        options.action(options)
    except (SurveyError, OSError) as error:
        print(SurveyError(str(error)).complaint(), file=sys.stderr)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sfft-survey", description="Find transients in JWST images."
    )
    parser.add_argument("--version", action="version", version=f"sfft-survey {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for action, meaning in (
        (init, "write epochs.tsv and survey.yaml from the files' headers"),
        (check, "list every problem, the pairs and the expected memory, without computing"),
        (run, "run the survey"),
        (demo, "write a simulated survey with its truth table, and run it"),
    ):
        command = commands.add_parser(action.__name__, help=meaning, description=meaning)
        command.set_defaults(action=action)
        if action in (init, demo):
            command.add_argument("folder", type=Path, metavar="DIR")
        else:
            command.add_argument("settings", type=Path, metavar="survey.yaml")
        if action is init:
            command.add_argument("files", type=Path, nargs="+", metavar="FILE")
        if action in (run, demo):
            text = "for Snakemake, such as --cores 4, --dry-run or --profile slurm"
            command.add_argument("options", nargs=argparse.REMAINDER, help=text)
    return parser


def init(options: argparse.Namespace) -> None:
    from sfftcore.survey import init

    for note in init.init(options.folder, options.files):
        print(f"warning: {note}", file=sys.stderr)
    settings = options.folder / "survey.yaml"
    print(f"Wrote {settings} and the list beside it. Next: sfft-survey run {settings}")


def check(options: argparse.Namespace) -> None:
    from sfftcore.runner.resources import largest_job_mb
    from sfftcore.survey.load import load_file, missing_software

    plan = load_file(options.settings)
    if problems := missing_software(plan):
        raise InputError(*problems)
    for warning in plan.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    for name, field in plan.fields.items():
        rows, columns = field.grid.shape
        size = f'{columns} x {rows} pixels of {field.grid.pixel_arcsec:.4f}"'
        print(f"Field {name}: {size}, in {len(field.tiling.tiles)} tile(s)")
        for series in (each for each in plan.series.values() if each.field == name):
            for epoch, entry in series.entries.items():
                about = entry.about
                date = "no date" if about.mjd is None else f"MJD {about.mjd:.2f}"
                noise, psf = (
                    about.noise_kind or "sky",
                    "file" if entry.images[0].psf else "model or stars",
                )
                print(
                    f"  {series.filter} epoch {epoch}: {date}, noise from {noise}, PSF from {psf}"
                )
            for reference, science in series.pairs:
                print(f"  {series.filter} pair {reference}__{science}")
    if plan.targets:
        print(f"{len(plan.targets)} target(s)")
    rule, megabytes = largest_job_mb(plan)
    print(
        f"{len(plan.pairs)} pair(s). Expected memory: {megabytes} MB for the largest job ({rule})."
    )


def demo(options: argparse.Namespace) -> NoReturn:
    from sfftcore.simulate.demo import write_demo

    options.settings = write_demo(options.folder)
    run(options)


def run(options: argparse.Namespace) -> NoReturn:
    """Becomes Snakemake, working in the settings file's folder."""
    from sfftcore.survey.settings import SETTINGS_KEY, workflow_folder

    settings = options.settings.absolute()
    if not settings.is_file():
        raise InputError(f'"{options.settings}" does not exist. Write one with `sfft-survey init`.')
    extra = [part for option in options.options for part in _split(option)]
    for n, option in enumerate(extra[:-1]):
        if option in PATH_OPTIONS and not extra[n + 1].startswith("-"):
            shipped = workflow_folder() / "config" / "profiles" / extra[n + 1]
            if option != "--profile" or os.path.exists(extra[n + 1]):
                extra[n + 1] = os.path.abspath(extra[n + 1])
            elif shipped.is_dir():
                extra[n + 1] = str(shipped)
    # Snakemake keeps only the last --config, so ours joins the user's. It reads values as YAML.
    config = next((n for n, option in enumerate(extra) if option in ("--config", "-C")), None)
    if config is None:
        config = len(extra)
        extra.append("--config")
    extra.insert(config + 1, f"{SETTINGS_KEY}={quote(str(settings))}")
    sized = any(o.startswith(("--cores", "-c", "--jobs", "-j", "--profile")) for o in extra)
    command = [sys.executable, "-m", "snakemake", *extra, *([] if sized else ["--cores", "all"])]
    command += ["--snakefile", str(workflow_folder() / "Snakefile")]
    sys.stdout.flush()
    os.chdir(settings.parent)
    os.execv(sys.executable, command)


def _split(option: str) -> list[str]:
    return option.split("=", 1) if option.startswith("--") else [option]


if __name__ == "__main__":
    sys.exit(main())
