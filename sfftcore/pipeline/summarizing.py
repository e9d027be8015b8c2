"""A field's objects, their light curves and its sources' changes, from all of its pairs."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from sfftcore.detect import crossmatch, joint, merge, reliability, witnesses
from sfftcore.detect.candidates import PEAKS
from sfftcore.detect.hosts import find_hosts
from sfftcore.detect.merge import Row
from sfftcore.detect.photometry import Fluxes
from sfftcore.grid import Grid
from sfftcore.image import Array, Box, Pair
from sfftcore.options import Settings
from sfftcore.pipeline import listing, monitoring, searching, surveying
from sfftcore.pipeline.gathered import FilterResult, PairResult, visits

MATCH_IN_FWHM = 1.0  # Detections this close are one object.
DEFECT_FLAGS = ("sharp", "dither_pattern", "rejected")  # They hold for all filters of a detector.
HOST_REACH = 96  # Pixels around a joint detection in which its host is looked for.


@dataclass(frozen=True)
class Given:
    """What the summary takes besides the pairs."""

    targets: Sequence[tuple[str, float, float]] = ()
    catalogs: Sequence[crossmatch.Catalog] = ()
    checks: Sequence[Row] = ()  # Of the candidates in single exposures.


@dataclass(frozen=True)
class Summary:
    objects: list[Row]
    lightcurves: list[Row]
    photometry: list[Row]
    variability: list[dict[str, Any]]  # Columns, for each filter.
    matched: dict[str, Array]  # The objects' columns from the user's catalogues.

    @property
    def expected_false(self) -> float:
        columns = ([row[key] for row in self.objects] for key in ("reliability", "passed"))
        return listing.expected_false(*columns)


def summarize(
    pairs: Sequence[PairResult],
    filters: Sequence[FilterResult],
    given: Given,
    settings: Settings,
) -> Summary:
    """`pairs` are those of all the `filters`, in order of time."""
    if not pairs:
        return Summary([], [], [], [], {})
    grid, options = pairs[0].difference.grid, settings["detect"]
    objects, found = witnesses.flag(_merged(pairs, grid), given.checks), None
    if len(pairs) > 1 or given.checks:  # Otherwise the pair's verdict is the field's.
        found = _search(filters, objects, options["threshold"] if len(pairs) > 1 else np.inf)
    positions = [(row["x"], row["y"]) for row in objects]
    positions += [(each.x, each.y) for each in (found.discoveries if found else ())]
    places = _places(given.targets, np.reshape(positions, (-1, 2)), grid)
    fluxes = [monitoring.forced(pair, places) for pair in pairs]
    first = places.kind.count("target")
    if found:
        objects += [
            _discovered(each, pairs, fluxes, n)
            for n, each in enumerate(found.discoveries, first + len(objects))
        ]
        snr = np.transpose([each.flux[first:] / each.error[first:] for each in fluxes])
        _judge(objects, found, pairs, snr, options)
    places.name[first:] = [row["name"] for row in objects]
    ranks = sorted(range(len(objects)), key=lambda n: _rank(objects[n]))
    order = [*range(first), *(first + n for n in ranks)]
    of_pair = {id(pair): each for pair, each in zip(pairs, fluxes, strict=True)}
    by_pair = list(monitoring.by_pair(pairs, fluxes, places))
    by_epoch = [
        list(
            monitoring.by_epoch(f, [of_pair[id(p)] for p in f.pairs], places, settings["baseline"])
        )
        for f in filters
    ]
    objects, matched = [objects[n] for n in ranks], {}
    for catalog in given.catalogs:
        matched |= crossmatch.match(objects, catalog, options["match_arcsec"])
    return Summary(
        objects,
        [row for n in order for row in by_pair[n]],
        [row for n in order for row in chain.from_iterable(each[n] for each in by_epoch)],
        surveying.variability(filters, objects, options["threshold"]),
        matched,
    )


def _rank(row: Row) -> tuple[float, float, str]:
    return -row["reliability"], -abs(row["joint_snr"]), row["name"]


def _flags(row: Row) -> list[str]:
    """Those that stand whatever other pairs show."""
    return [name for name in row["flags"].split(",") if name not in ("", "none", listing.MARGINAL)]


def _witness(pair: PairResult, snr: float) -> tuple[str, str]:
    """The detector and the epoch that hold the light of a peak of this sign."""
    epoch = pair.record["science" if snr > 0 else "reference"]
    return pair.science.record.get("channel", ""), epoch


def _merged(pairs: Sequence[PairResult], grid: Grid) -> list[Row]:
    """An object has the name of its first detection, so that later epochs never rename it; the
    position of all its sound ones; and everything else from its best."""
    rows = [
        {**row, **pair.labels, "pair": n, "fwhm": pair.fwhm, "witness": _witness(pair, row["snr"])}
        for n, pair in enumerate(pairs)
        for row in pair.candidates
    ]
    x, y, fwhm, pair = np.reshape(
        [[r[k] for k in ("x", "y", "fwhm", "pair")] for r in rows], (-1, 4)
    ).T
    objects = []
    for members in merge.group(np.column_stack([x, y]), MATCH_IN_FWHM * fwhm, pair):
        own = _with_shared_defects([rows[n] for n in members])
        ranked = sorted(own, key=lambda row: (not _flags(row), abs(row["snr"])))
        best = {**ranked[-1], "name": own[0]["name"], "detections": len(own)}
        # Pairs that share the epoch with the light share its noise: only the best of them counts.
        sound = {(row["filter"], row["witness"]): row for row in ranked if not _flags(row)}
        best |= merge.shared_position(list(sound.values())) if len(sound) > 1 else {}
        same = [row["defect"] for row in sound.values() if row["witness"] == best["witness"]]
        objects.append(
            best | {"joint_snr": best["snr"], "defect": sum(same) if same else best["defect"]}
        )
    ra, dec = grid.sky(*(np.array([row[axis] for row in objects]) for axis in "xy"))
    return [row | {"ra": a, "dec": d} for row, a, d in zip(objects, ra, dec, strict=True)]


def _with_shared_defects(rows: list[Row]) -> list[Row]:
    """A defect that one filter shows is not cleared by another filter on the same detector."""
    result = []
    for row in rows:
        alike = [each for each in rows if each["witness"] == row["witness"]]
        seen = {name for each in alike for name in _flags(each)}
        if sum(each["defect"] for each in alike) < 0:  # Together, their shapes speak for the PSF.
            seen.discard("sharp")
        new = [name for name in DEFECT_FLAGS if name in seen and name not in _flags(row)]
        result.append(row | {"flags": ",".join([*_flags(row), *new])} if new else row)
    return result


def _search(
    filters: Sequence[FilterResult], objects: list[Row], threshold: float
) -> searching.Search:
    visit = visits(filters)
    windows = joint.windows(max(visit.values()) + 1)
    signals = []
    for each in filters:
        weights = np.array([(e.record["sky_sigma"] or np.inf) ** -2 for e in each.epochs.values()])
        own = windows[:, [visit[label] for label in each.epochs]] @ each.design(weights).T
        signals.append(own.round(6) * [not pair.bad for pair in each.pairs])
    # Windows that the pairs cannot tell apart are one trial.
    every = np.hstack(signals)
    distinct = np.sort(np.unique(every, axis=0, return_index=True)[1])
    distinct = distinct[every[distinct].any(axis=1)] if every.any() else distinct
    known = searching.Known(
        *(np.array([row[k] for row in objects]) for k in ("x", "y", "snr", "fwhm"))
    )
    groups = [(each.pairs, own[distinct]) for each, own in zip(filters, signals, strict=True)]
    return searching.search(groups, known, threshold)


def _places(
    targets: Sequence[tuple[str, float, float]], positions: Array, grid: Grid
) -> monitoring.Places:
    """The targets that lie on the grid, and then the objects, which have no names yet."""
    ra, dec = np.reshape([target[1:] for target in targets], (-1, 2)).T
    x, y = grid.pixels(ra, dec)
    inside = np.flatnonzero(Box.of(grid.shape).holds(x, y))
    columns = np.hstack(
        [np.array([ra, dec, x, y])[:, inside], [*grid.sky(*positions.T), *positions.T]]
    )
    kinds = ["target"] * len(inside) + ["candidate"] * len(positions)
    return monitoring.Places([targets[n][0] for n in inside], kinds, *columns)


def _discovered(
    found: searching.Discovery, pairs: Sequence[PairResult], fluxes: Sequence[Fluxes], n: int
) -> Row:
    """The row of a joint detection, which is place `n`, from the pair that shows it best."""
    snr = np.nan_to_num([each.flux[n] / each.error[n] for each in fluxes])
    best = int(np.argmax(abs(snr) * [not pair.bad for pair in pairs]))
    pair, own, peak = pairs[best], fluxes[best], np.zeros(1, PEAKS)
    for name in PEAKS.names or ():
        peak[name] = np.nan
    peak["x"], peak["y"], peak["snr"] = found.x, found.y, snr[best]
    peak["x_err"] = peak["y_err"] = found.shape.position_error
    peak["flux"], peak["flux_err"], peak["flux_sys"] = own.flux[n], own.error[n], own.systematic[n]
    box = Box.around(found.x, found.y, HOST_REACH)
    hosts = find_hosts(Pair(pair.reference.frame(box), pair.science.frame(box)))
    if len(hosts.x):
        nearest = np.hypot(hosts.x + box.x0 - found.x, hosts.y + box.y0 - found.y).argmin()
        peak["host_x"], peak["host_y"] = hosts.x[nearest] + box.x0, hosts.y[nearest] + box.y0
    row = {
        name: values[0] for name, values in listing.described(peak, pair.difference.grid).items()
    }
    labels = {**pair.labels, "witness": _witness(pair, snr[best]), "detections": 0}
    return row | labels | {"flags": ",".join(found.shape.flags)}


def _judge(
    objects: list[Row],
    found: searching.Search,
    pairs: Sequence[PairResult],
    snr: Array,
    options: Settings,
) -> None:
    """Gives the objects the field's verdict in place of their pair's. `snr` is [object, pair]."""
    # A pair's own peak counts too, since the joint search pays for every colour and window.
    single = np.array([row["snr"] for row in objects])
    single = np.sign(single) * joint.equivalent(abs(single), 1, 2 * len(pairs) - 1)
    together = np.r_[found.sigma, [each.sigma for each in found.discoveries]]
    sigma = np.where(abs(together) > abs(single), together, single)
    witness, snr = [], np.nan_to_num(snr) * [not pair.bad for pair in pairs]
    for row, values in zip(objects, snr, strict=True):
        # A coadd holds a share of every other epoch's defects, so it is no witness.
        others = [
            abs(value)
            for pair, value in zip(pairs, values, strict=True)
            if _witness(pair, value) != row["witness"] and (value > 0 or len(pair.members) == 1)
        ]
        witness.append(max(others, default=np.nan))
    evidence = reliability.Evidence(
        sigma,
        np.r_[found.place, [each.place for each in found.discoveries]].astype(int),
        [_flags(row) for row in objects],
        np.array([row["defect"] for row in objects]),
        np.array(witness),
    )
    columns = listing.judged(evidence, found.census, options) | {"joint_snr": sigma}
    for n, row in enumerate(objects):
        row |= {name: values[n] for name, values in columns.items()}
        seen = {
            p.record["filter"]
            for p, v in zip(pairs, snr[n], strict=True)
            if abs(v) >= reliability.WITNESS_SIGMA
        }
        if seen:
            row["reasons"] += (
                f"; above {reliability.WITNESS_SIGMA} sigma in {', '.join(sorted(seen))}"
            )
