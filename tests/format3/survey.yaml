device: cpu
epochs: epochs.tsv
kernel:
  half_width: 4
  knot_spacing: 128
noise:
  method: exact
