from pathlib import Path

from sfftcore.io.results import read_pairs, write_field
from sfftcore.io.witnessfile import read_checks
from sfftcore.pipeline import summarizing
from sfftcore.runner.job import job

snakemake: object

with job(snakemake) as j:
    pairs = read_pairs(j.input.candidates, j.input.differences)
    objects, curves = summarizing.summarize(pairs, j.params.targets, read_checks(j.input.checks))
    j.upstream += [pair.record for pair in pairs]
    write_field(Path(j.output.candidates).parent, objects, curves, j.record())
