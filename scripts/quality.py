from sfftcore.io import tables
from sfftcore.io.files import write_json
from sfftcore.io.kernelfile import read_kernel
from sfftcore.pipeline import judging
from sfftcore.runner.job import by_stage, job

snakemake: object

with job(snakemake) as j:
    epochs = {"reference": j.open(j.input.reference), "science": j.open(j.input.science)}
    difference, mask = j.open(j.input.difference), j.open(j.input.mask)
    quality, candidates = judging.judge(
        difference, mask, dict(epochs), read_kernel(j.input.kernel), j.settings
    )
    record = j.record(
        mjd=epochs["science"].record["mjd"],
        psf_fwhm_arcsec=quality["psf_fwhm_arcsec"],
        verdict=quality["verdict"],
    )
    tables.write_table(j.output.candidates, tables.CANDIDATE_COLUMNS, candidates, record)
    write_json(j.output.quality, {**quality, **record, "seconds": by_stage(record["seconds"])})
    j.warn(f"{quality['verdict'].upper()} SUBTRACTION. {each}" for each in quality["problems"])
