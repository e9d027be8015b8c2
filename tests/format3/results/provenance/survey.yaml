# Resolved by sfft-survey 0.1.0.
format: 1
epochs: epochs.tsv
exposures: null
results: ..
preset: best
pairs: auto
device: cpu
seed: 0
targets: null
marks: null
catalogs: null
baseline: first
keep_intermediates: false
align:
  refine: true
  pixels: true
  max_offset_arcsec: 5.0
  subtract_sky: true
  sky: plane
  sky_box: 128.0
  catalog: null
  grid: null
  region: null
psf:
  source: auto
  extrapolate: false
  refine: true
mask:
  file: null
  regions: null
  detection_sigma: 1.5
  clip_sigma: 3.0
  max_change_mag: 1.0
kernel:
  form: bspline
  degree: 2
  knot_spacing: 128.0
  knots: null
  half_width: 4
  scale:
    form: polynomial
    degree: 2
    knot_spacing: auto
    knots: null
  background:
    form: polynomial
    degree: 0
    knot_spacing: auto
    knots: null
  cross_convolve: true
  objective: whitened
  regularization: cross_validate
  regularization_weights: null
  penalize_center: false
  protect_variables: true
  star_kernels: true
  tolerance: 0.1
  max_iterations: 3000
background:
  enabled: true
  box: 64
decorrelation:
  enabled: true
  floor: 1.0e-05
  cell: 64
  margin: 56
noise:
  method: exact
  samples: 2
  control: true
  calibrate: true
tiles:
  size: 2304
  overlap: 160
detect:
  threshold: 5.0
  min_reliability: auto
  match_arcsec: 0.5
quality:
  max_source_excess: 2.0
  max_scale_error: 0.15
  max_offset_pixels: 1.0
coadd:
  epochs: null
evaluate:
  injection: false
  injection_rounds: 10
  completeness: false
  completeness_sources: 1000
  sources: null
  comparison: false
  sweep: false
export:
  reporter: null
  tns_group: null
reduce:
  crds:
    context: null
    path: null
    fetch: false
    step_parameters: true
  steps:
    detector1: {}
    image2: {}
    outlier_detection: {}
    resample: {}
  wisps:
    templates: null
    filters:
    - F150W
    - F200W
    detectors:
    - NRCA3
    - NRCA4
    - NRCB3
    - NRCB4
  stripes: true
  snowballs: true
  snowblind: false
  pixel_arcsec: null
