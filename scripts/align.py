from dataclasses import replace

from sfftcore.align import alignment, registration, stacking
from sfftcore.align.astrometry import Stars
from sfftcore.io.mosaic import Source, open_mosaic
from sfftcore.io.product import create, grid_from
from sfftcore.io.psffile import read_psf
from sfftcore.psf import measure
from sfftcore.runner.job import job

snakemake: object

with job(snakemake) as j:
    grid, parts, anchor, template = grid_from(j.params.grid), [], None, None
    for part in j.params.parts:
        mosaic = j.enter(open_mosaic(Source(**part["source"])))
        metadata = replace(mosaic.description, **part["listed"])
        parts.append(alignment.Part(mosaic, metadata, part["psf"] and read_psf(**part["psf"])))
    j.depends_on(j.input.files)
    if j.input.anchor:
        anchor = Stars.of(j.read_json(j.input.anchor[0])["sources"])
    inherited = [text for record in j.upstream for text in record.get("warnings", ())]
    if j.input.template:
        other = j.open(j.input.template[0])
        same_filter = other.record["bandpass"] == parts[0].metadata.filter
        template = registration.Template(other, same_filter, measure.fwhm(other.psf))
    with create(j.output[0], grid.shape, stacking.PLANES, grid) as out:
        psfs, found = alignment.align(out, parts, grid, anchor, template, j.settings, j.backend)
        figures = vars(found) | {
            "epoch": j.wildcards["epoch"],
            "warnings": [*inherited, *found.warnings],
        }
        out.add_psfs(psfs)
        out.record = j.record(**figures)
    j.warn(figures["warnings"])
