"""The table of targets for forced photometry."""

import re
from pathlib import Path

from sfftcore.io.textable import plain_digits, read_table

Target = tuple[str, float, float]

SEXAGESIMAL = re.compile(
    r"([+-]?)(\d{1,3})\s*([hd°:\s])\s*(\d{1,2})\s*[m':\s]\s*(\d{1,2}(?:\.\d*)?)\s*(?:s|\"|''|\u201d)?"
)


def degrees(text: str | float, axis: str) -> float:
    """ "ra" or "dec" from decimal degrees or sexagesimal, in which right ascension is in hours."""
    cleaned = re.sub("[\u2032\u2019]", "'", plain_digits(str(text))).lower().replace(",", ".")
    if match := SEXAGESIMAL.fullmatch(cleaned):
        sign, whole, mark, minutes, seconds = match.groups()
        value = int(whole) + int(minutes) / 60 + float(seconds) / 3600
        value *= (-1 if sign == "-" else 1) * (15 if axis == "ra" and mark not in "d°" else 1)
        if int(minutes) >= 60 or float(seconds) > 60:
            value = float("nan")
    else:
        try:
            value = float(re.sub(r"\s*(deg|d|°)$", "", cleaned))
        except ValueError:
            value = float("nan")
    if not (0 <= value <= 360 if axis == "ra" else -90 <= value <= 90):
        example = "3.52955 or 00:14:07.09" if axis == "ra" else "-30.36488 or -30:21:53.6"
        raise ValueError(f'{axis} "{text}" is not a coordinate. Write it as {example}.')
    return value


def read_targets(path: Path) -> tuple[list[Target], list[str]]:
    """The targets, and every problem."""
    table = read_table(path, ("name", "ra", "dec"))
    targets: list[Target] = []
    problems = [problem for problem in table.problems if "unknown column" not in problem]
    repeated = table.cells["name"].duplicated()
    for line, (name, ra, dec) in table.cells.iterrows():
        try:
            if not name or repeated[line]:
                raise ValueError(
                    f'the name "{name}" is empty or used twice. Give each target its own.'
                )
            targets.append((" ".join(name.split()), degrees(ra, "ra"), degrees(dec, "dec")))
        except ValueError as error:
            problems.append(f"{table.place(line)}: {error}")
    return targets, problems
