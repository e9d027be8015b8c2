from sfftcore.io.files import write_json
from sfftcore.io.mosaic import Source, open_mosaic
from sfftcore.pipeline import aligning
from sfftcore.runner.job import job

snakemake: object

with job(snakemake) as j:
    mosaic = j.enter(open_mosaic(Source(**j.params.source)))
    sources = aligning.anchor(mosaic, mosaic.description.grid, j.backend)
    j.depends_on(j.input)
    write_json(j.output[0], j.record(sources=vars(sources)))
