# Slurm with GPUs. Only the rules below ask for one, whatever the device setting says. Put them
# on a partition by adding slurm_partition, and choose a model with gpu_model.
executor: slurm
jobs: 200
retries: 2  # Each asks for half as much memory and time again.
latency-wait: 60
slurm-init-seconds-before-status-checks: 10
set-resources:
  cross_convolve: &gpu {gpu: 1, device: "'gpu'"}
  solve: *gpu
  subtract: *gpu
  snr: *gpu
  coadd: *gpu
  reference: *gpu
groups:  # CPU jobs are never grouped with GPU ones, which would hold a device idle.
  subtract: difference
  snr: difference
  assemble: finish
  quality: finish
  pair_figures: finish
