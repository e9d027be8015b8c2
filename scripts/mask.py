from sfftcore.io.guidance import read_guidance
from sfftcore.io.product import save
from sfftcore.pipeline import masking
from sfftcore.runner.job import job

snakemake: object

with job(snakemake) as j:
    convolved = j.open(j.input.convolved)
    images = convolved.plane("REFERENCE"), convolved.plane("SCIENCE")
    given = {**j.params.guidance, "targets": j.params.targets}
    guidance = read_guidance(given, j.open(j.input.science), j.tile.box)
    mask = masking.mask(j.read_pair(), images, j.settings, guidance)
    j.depends_on(j.input.guidance)
    save(j.output[0], {"MASK": mask}, j.record(targets=j.params.targets))
