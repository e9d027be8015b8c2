"""All that knows Snakemake: a job, its inputs and resources, and the start and end of a run."""
