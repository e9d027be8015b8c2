# What `preset: paper` changes in defaults.yaml.
align:
  pixels: false
  sky: mesh
psf:
  refine: false
kernel:
  objective: paper
  protect_variables: false
  star_kernels: false
noise:
  samples: 1024
  control: false
  calibrate: false
background:
  enabled: false
