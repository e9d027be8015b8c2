# PBS, SGE, LSF or Slurm. Set SFFT_SCHEDULER to pbs, sge, lsf or slurm.
executor: cluster-generic
cluster-generic-submit-cmd: sfft-survey-submit {threads} {resources.mem_mb} {resources.runtime}
cluster-generic-status-cmd: sfft-survey-status
cluster-generic-cancel-cmd: sfft-survey-cancel
jobs: 200
retries: 2  # Each asks for half as much memory and time again.
latency-wait: 60
groups:  # The short jobs around a solve or a noise estimate share one submission.
  cross_convolve: fit
  mask: fit
  solve: fit
  subtract: difference
  snr: difference
  assemble: finish
  quality: finish
  pair_figures: finish
