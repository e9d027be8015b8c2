from sfftcore.io import tables
from sfftcore.io.files import write_json
from sfftcore.io.guidance import read_guidance
from sfftcore.io.kernelfile import read_kernel
from sfftcore.report import plots
from sfftcore.runner.job import job
from sfftcore.studies import injection

snakemake: object

with job(snakemake) as j:
    box, science = read_kernel(j.input.kernel).richest()[0].box, j.open(j.input.science)
    guidance = read_guidance({**j.params.guidance, "targets": j.params.targets}, science, box)
    trials = injection.run(j.read_pair(box), j.settings, guidance, j.seed, j.backend)
    summary = injection.summarize(trials, science.njy_per_flux)
    columns = injection.columns(trials, box, science.njy_per_flux)
    j.depends_on(j.input.guidance)
    record = j.record(box=vars(box))
    tables.write_table(j.output.trials, list(columns), columns, record)
    write_json(j.output.summary, {**summary, **record})
    plots.injection(j.output.figure, summary)
