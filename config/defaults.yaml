# The settings of `preset: best`. schema.yaml describes each key, and paper.yaml holds the
# values that `preset: paper` changes.
format: 1
epochs: null
exposures: null
results: results
preset: best
pairs: auto
device: auto
seed: 0
targets: null
marks: null
catalogs: null
baseline: first
keep_intermediates: false
align:
  refine: true
  pixels: true
  max_offset_arcsec: 5
  reject_outliers: true
  subtract_sky: true
  sky: plane
  sky_box: 128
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
  clip_sigma: 3
  max_change_mag: 1
kernel:
  form: bspline
  degree: 2
  half_width: auto
  knot_spacing: auto
  knots: null
  scale: {form: polynomial, degree: 2, knot_spacing: auto, knots: null}
  background: {form: polynomial, degree: 0, knot_spacing: auto, knots: null}
  cross_convolve: true
  objective: auto
  regularization: auto
  regularization_weights: null
  penalize_center: false
  protect_variables: true
  star_kernels: true  # No effect; older settings files have it.
  tolerance: 0.1
  max_iterations: 3000
background:
  enabled: true
  box: 64
decorrelation:
  enabled: true
  floor: 1.0e-5
  cell: 64
  margin: 56
noise:
  method: montecarlo
  samples: 2  # None are drawn while `control` is on. With it off, the default is that of paper.yaml.
  control: true
  calibrate: true
tiles:
  size: 2304
  overlap: 160
detect:
  threshold: 5
  min_reliability: auto
  match_arcsec: 0.5
quality:
  max_source_excess: 2
  max_scale_error: 0.15
  max_offset_pixels: 1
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
  crds: {context: null, path: null, fetch: false, step_parameters: true}
  steps: {detector1: {}, image2: {}, outlier_detection: {}, resample: {}}
  wisps:
    templates: null
    filters: [F150W, F200W]
    detectors: [NRCA3, NRCA4, NRCB3, NRCB4]
  stripes: true
  snowballs: true
  snowblind: false
  pixel_arcsec: null
