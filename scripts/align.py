from dataclasses import replace

from sfftcore.align.astrometry import Stars
from sfftcore.io.mosaic import Source, open_mosaic
from sfftcore.io.product import create, grid_from
from sfftcore.io.psffile import read_psf
from sfftcore.pipeline import aligning
from sfftcore.runner.job import job

snakemake: object

with job(snakemake) as j:
    mosaic, grid = j.enter(open_mosaic(Source(**j.params.source))), grid_from(j.params.grid)
    about = replace(mosaic.description, **j.params.listed)
    listed = j.params.psf and read_psf(**j.params.psf)
    j.depends_on(j.input.files)
    inherited = [text for record in j.upstream for text in record.get("warnings", ())]
    anchor = Stars.of(j.read_json(j.input.anchor[0])["sources"]) if j.input.anchor else None
    with create(j.output[0], grid.shape, aligning.PLANES, grid) as out:
        out.small["PSF"], facts = aligning.align(
            out, mosaic, about, listed, grid, anchor, j.settings, j.backend
        )
        facts["warnings"][:0] = inherited
        out.record = j.record(**facts)
    j.warn(facts["warnings"])
