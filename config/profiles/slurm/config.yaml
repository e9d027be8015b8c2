# Slurm on CPUs. Name a partition or account with
# --default-resources slurm_partition=NAME slurm_account=NAME
executor: slurm
jobs: 200
retries: 2  # Each asks for half as much memory and time again.
latency-wait: 60
slurm-init-seconds-before-status-checks: 10
groups:  # The short jobs around a solve or a noise estimate share one submission.
  cross_convolve: fit
  mask: fit
  solve: fit
  subtract: difference
  snr: difference
  assemble: finish
  quality: finish
  pair_figures: finish
