# JSON Schema of the settings. A key with `format: path` is relative to the settings file.
type: object
properties:
  format:
    type: integer
    minimum: 1
    maximum: 1
    description: The version of the settings' format, which is not that of the results.
  epochs:
    type: [string, "null"]
    format: path
    description: The path of the [epoch list](inputs.md#the-epoch-list). This or `exposures` is required.
  exposures:
    type: [string, "null"]
    format: path
    description: >-
      A list of single exposures. They are [reduced](reduction.md) to a mosaic, unless the epoch list already
      has one for their epoch and filter: then candidates are only checked in them.
  results: {type: string, format: path, description: The folder for everything that a run writes.}
  preset:
    type: string
    enum: [best, paper]
    description: >-
      Chooses the defaults of the other keys. `paper` does what Hu & Wang describe, and `best` adds our own
      [method](method.md).
  pairs:
    anyOf:
      - {type: string, enum: [auto, first, consecutive, all, coadd]}
      - type: array
        minItems: 1
        items: {type: array, minItems: 2, maxItems: 2, items: {type: string, format: label}}
    description: >-
      Which epochs are subtracted. `auto` subtracts each place from the earliest epoch that covers it. `first`
      subtracts the earliest epoch from each of the others, `consecutive` the one before, and `all` every
      earlier one. `coadd` subtracts from each epoch the coadd of the other `coadd.epochs`. You may also list
      pairs as `[reference, science]`, where the reference may be `coadd`.
  device:
    type: string
    enum: [auto, cpu, gpu]
    description: Where the array code runs. `auto` takes a GPU if there is one, and `gpu` fails without one.
  seed:
    type: integer
    minimum: 0
    description: Seeds the Monte Carlo samples and the injected sources.
  targets:
    type: [string, "null"]
    format: path
    description: >-
      A table of `name`, `ra` and `dec`. Each target gets a light curve, and is kept out of the kernel's fit.
  marks:
    type: [array, string, "null"]
    format: path
    items: {type: string, format: path}
    description: >-
      One or more tables of `name`, `ra`, `dec`, `mark` (`real`, `bogus` or `unsure`), `author` and `comment`,
      as the report saves them. They fill the columns `mark` and `accepted`, and are built into the report.
  catalogs:
    type: [array, string, "null"]
    format: path
    items: {type: string, format: path}
    description: >-
      One or more tables with `ra` and `dec`. The row that matches a candidate or its host is copied into the
      field's `candidates.ecsv`.
  baseline:
    anyOf:
      - {type: string, enum: [auto, first, last, faintest]}
      - {type: array, minItems: 1, items: {type: string, format: label}}
    description: >-
      The epochs in which `photometry.ecsv` takes a source to be absent. `auto` chooses them for each object.
      See [The baseline](outputs.md#the-baseline).
  keep_intermediates:
    type: boolean
    description: Keeps each tile's files under `work/`, which are otherwise deleted once used.
  align:
    type: object
    properties:
      refine:
        type: boolean
        description: >-
          Corrects each image's astrometry from the sources that it shares with the grid's own image. Without
          it every WCS is used as it is, `pixels` has no effect, and `catalog` is refused.
      pixels:
        type: boolean
        description: >-
          Also compares each image's pixels with those of an image that is aligned already. This drops a
          correction that makes them match worse, and corrects what is left: a shift where too few sources
          match, a smooth distortion, or a displaced pointing.
      max_offset_arcsec:
        type: number
        exclusiveMinimum: 0
        maximum: 60
        description: The largest error of a WCS that is searched for.
      reject_outliers:
        type: boolean
        description: >-
          Where several images of one epoch overlap, leaves out what only a minority of them shows, such as a
          cosmic ray. Turn it off to keep a source that flares or moves within the epoch.
      subtract_sky:
        type: boolean
        description: Subtracts each image's sky. The aligned file's `BACKGROUND` holds what came off.
      sky:
        type: string
        enum: [plane, mesh]
        description: >-
          The form of that sky. `plane` takes off a plane or one level, and only if blank sky shows, so that
          no galaxy loses light. `mesh` takes off a smooth surface through everything but the sources.
      sky_box:
        type: number
        minimum: 32
        description: >-
          The sky's smooth surface follows nothing smaller than this many pixels. `mesh` subtracts that
          surface; under `plane` it only tells sky from sources when the noise is measured.
      catalog:
        type: [string, "null"]
        format: path
        description: >-
          A table with `ra` and `dec`, such as Gaia's, to which each field's astrometry is
          [tied](alignment.md#tying-a-field-to-a-catalogue). Its `pmra`, `pmdec` and `ref_epoch` are used if
          it has them.
      grid:
        type: [string, "null"]
        format: path
        description: >-
          A FITS image whose WCS and size become the grid, which then never grows. The path may hold
          `{field}`.
      region:
        type: [object, "null"]
        required: [ra, dec, width_arcsec, height_arcsec]
        description: >-
          Limits the work to this part of the grid. Its width and height run along the grid's x and y.
        properties:
          ra:
            type: [number, string]
            description: The region's centre, in degrees or sexagesimal hours.
          dec:
            type: [number, string]
            description: The region's centre, in decimal or sexagesimal degrees.
          width_arcsec: {type: number, exclusiveMinimum: 0, description: The region's width.}
          height_arcsec: {type: number, exclusiveMinimum: 0, description: The region's height.}
  psf:
    type: object
    properties:
      source:
        type: string
        enum: [auto, model, stars]
        description: >-
          Where the PSF comes from if the epoch list gives none. `auto` takes the telescope's model and lets
          the image's stars correct it. `model` uses no star unless the telescope has no model, and `stars` fails without three clean ones.
      refine:
        type: boolean
        description: >-
          Lets stars correct a listed PSF too, and lets transients correct the PSF of a difference.
      extrapolate:
        type: boolean
        description: >-
          Takes the light outside a listed PSF's stamp from the trend of its wings. Otherwise the file's sum
          tells it, and a stamp that was normalised is taken to hold all the light.
  mask:
    type: object
    properties:
      file:
        type: [string, "null"]
        format: path
        description: >-
          An image on the grid that replaces the automatic fit mask. The kernel is fitted where it is above
          zero. The path may hold `{field}`, `{filter}`, `{reference}` and `{science}`.
      regions:
        type: [string, "null"]
        format: path
        description: A DS9 region file. The kernel's fit leaves out these regions.
      detection_sigma:
        type: number
        minimum: 0.5
        description: Sources above this many sky sigmas, in either epoch, enter the automatic fit mask.
      clip_sigma:
        type: number
        minimum: 0
        description: >-
          A pixel leaves the automatic mask if it is below this many sky sigmas in either cross-convolved
          image.
      max_change_mag:
        type: number
        exclusiveMinimum: 0
        description: A source leaves the automatic mask if it changes by more than this many magnitudes.
  kernel:
    type: object
    properties:
      form:
        type: string
        enum: [bspline, polynomial, none]
        description: How the matching kernel varies over the frame. `none` subtracts without a kernel.
      degree: &degree
        type: integer
        minimum: 0
        maximum: 5
        description: The degree of that B-spline or polynomial.
      half_width:
        anyOf: [{type: integer, minimum: 1, maximum: 25}, {type: string, enum: [auto]}]
        description: >-
          How far the kernel reaches from its centre, in pixels. `auto` is 0.335 arcseconds or two FWHM,
          whichever is more, within 5 to 15 pixels. That gives the paper's 11 in NIRCam's short channel and 5
          in its long one. The whitened loss adds a part that reaches to 36 pixels and does not vary.
      knot_spacing: &spacing
        anyOf: [{type: number, minimum: 16}, {type: string, enum: [auto]}]
        description: >-
          The pixels between the B-spline's knots. `auto` is 28 automatic half-widths, rounded to a multiple
          of 50. That gives the paper's 300 in NIRCam's short channel and 150 in its long one.
      knots: &knots
        type: [object, "null"]
        required: [x, y]
        description: The B-spline's inner knots, in place of `knot_spacing`.
        properties:
          x:
            type: array
            items: {type: number}
            description: Their x, in pixels of the grid.
          y:
            type: array
            items: {type: number}
            description: Their y, in pixels of the grid.
      scale:
        type: object
        properties:
          form:
            type: string
            enum: [polynomial, bspline, entangled]
            description: >-
              How the kernel's sum, which is the photometric scale, varies over the frame. `entangled` lets it
              vary as the kernel's pixels do.
          degree: *degree
          knot_spacing:
            <<: *spacing
            description: The pixels between that B-spline's knots. `auto` is the kernel's spacing.
          knots: *knots
      background:
        type: object
        properties:
          form:
            type: string
            enum: [polynomial, bspline]
            description: >-
              How the difference of the two skies, which is fitted with the kernel, varies over the frame.
          degree: *degree
          knot_spacing:
            <<: *spacing
            description: The pixels between that B-spline's knots. `auto` is the kernel's spacing.
          knots: *knots
      cross_convolve:
        type: boolean
        description: Convolves each image with the other's PSF before the fit.
      objective:
        type: string
        enum: [auto, paper, whitened]
        description: >-
          The loss that the solver minimises. `paper` is plain least squares on the fit mask. `whitened` is a
          chi-square on the whitened pixels around the sources, each with its own weight. `auto` is `paper` under
          `preset: paper`, or if you give a number for `regularization`, or set `regularization_weights` or
          `penalize_center`. Otherwise it is `whitened`.
      regularization:
        anyOf: [{type: number, minimum: 0}, {type: string, enum: [auto, cross_validate]}]
        description: >-
          The strength of the penalty on the kernel. For the paper's loss a number is its lambda, for images
          in MJy/sr. For the whitened loss it is the strength of the priors, and must be above 0.
          `cross_validate` lets the data choose. For the paper's loss, that is the strength with which half of
          the sources best predict the other half. For the whitened one, it is the priors under which the data
          are likeliest.
          `auto` is 3e-5 for the paper's loss, and `cross_validate` for the whitened one.
      regularization_weights:
        type: [string, "null"]
        format: path
        description: >-
          For the paper's loss, an image on the grid that gives the penalty's relative weight at each place.
          The path may hold `{field}` and `{filter}`.
      penalize_center:
        type: boolean
        description: >-
          For the paper's loss, also penalises the kernel's five central pixels, which the paper leaves free.
      protect_variables:
        type: boolean
        description: >-
          For the whitened loss, allows each source to hold a point source that has changed, so that a
          variable cannot bend the kernel.
      star_kernels:
        type: boolean
        description: >-
          This has no effect, and is accepted so that older settings files still load. Stars no longer get
          kernels of their own.
      tolerance:
        type: number
        exclusiveMinimum: 0
        maximum: 10
        description: >-
          How exactly the solver must converge, in sigmas; a smaller number takes more iterations. For the
          whitened loss, it stops when new priors move the model by less than this for each
          term. For the paper's loss, it stops when the error that is left would change the SNR on the
          mask by less than this, even if decorrelation magnified it as much as it can.
      max_iterations:
        type: integer
        minimum: 1
        description: A solve that has not converged after this many iterations fails.
  background:
    type: object
    properties:
      enabled:
        type: boolean
        description: >-
          Takes what is left of the sky, with its gradients and steps, off the difference. The difference's
          `BACKGROUND` holds what came off.
      box:
        type: integer
        minimum: 32
        maximum: 512
        description: >-
          That sky is fitted in boxes of this many pixels, as a plane with up to two straight steps. A box is
          never under 20 FWHM, or it would take light from a point source.
  decorrelation:
    type: object
    properties:
      enabled:
        type: boolean
        description: >-
          Filters the difference so that its noise is white again, which undoes the blur of the
          cross-convolution.
      floor:
        type: number
        minimum: 1.0e-8
        maximum: 0.1
        description: >-
          No frequency is taken to have less noise power than this share of that at zero frequency. So the
          filter amplifies none by more than 1 / sqrt(floor).
      cell:
        type: integer
        minimum: 16
        maximum: 512
        description: The filter is worked out anew for each cell of this many pixels on a side.
      margin:
        type: integer
        minimum: 16
        maximum: 256
        description: >-
          Each cell is filtered with this many pixels around it, so the filter's wings are followed about this
          far.
  noise:
    type: object
    properties:
      method:
        type: string
        enum: [montecarlo, exact]
        description: >-
          How the inputs' errors are carried to the difference. `exact` uses the closed form. `montecarlo`
          sends samples of noise through the subtraction, as the paper does, but only if `control` is off.
      samples:
        type: integer
        minimum: 2
        maximum: 1000000
        description: >-
          The number of Monte Carlo samples. It has an effect only if `method` is `montecarlo` and `control`
          is off, and its default is then 1024. Each pixel's error is uncertain by a share of 1 / sqrt(2
          samples).
      control:
        type: boolean
        description: >-
          Takes the closed form to which the Monte Carlo converges, and draws no samples. The errors are then
          the same as with `method: exact`.
      calibrate:
        type: boolean
        description: >-
          Scales `ERR` so that the sky's SNR has unit width, which correlated input pixels would spoil. If an
          input's errors lack its sources' photon noise, that is measured on the difference and added. `SCORE`
          uses the measured noise even without this.
  tiles:
    type: object
    properties:
      size:
        type: integer
        minimum: 192
        maximum: 8192
        description: >-
          A larger grid is split into tiles of at most this many pixels on a side. This sets a job's memory.
      overlap:
        type: integer
        minimum: 32
        description: The pixels that neighbouring tiles share. It may be at most half of `size`.
  detect:
    type: object
    properties:
      threshold:
        type: number
        minimum: 3
        description: >-
          A peak of `SCORE`, of either sign, is a candidate if it reaches this many sigmas. The joint search
          takes the threshold that gives as many false alarms.
      min_reliability:
        anyOf: [{type: string, enum: [auto]}, {type: number, minimum: 0, maximum: 1}]
        description: >-
          A candidate with a lower reliability is flagged `marginal`. With `auto`, those from 0.5 up pass and
          those under 0.05 do not. Those between pass, the most reliable first, until the expected false ones
          reach one in two million pixels or 0.75 in all, whichever is more.
      match_arcsec:
        type: number
        exclusiveMinimum: 0
        description: How far a row of `catalogs` may lie from a candidate or its host, and still match it.
  quality:
    type: object
    properties:
      max_source_excess:
        type: number
        minimum: 1
        description: >-
          A constant source has not cancelled if the rms that it leaves in the score exceeds this many sigmas
          and 15% of its own, added in quadrature. A pair is bad if over half of its sources have not
          cancelled, and a region fails if nearly all of its own have not.
      max_scale_error:
        type: number
        exclusiveMinimum: 0
        description: >-
          A pair is bad if its photometric scale is further than this from 1. This does not apply to nominal
          zero points, or to a template in another filter.
      max_offset_pixels:
        type: number
        exclusiveMinimum: 0
        description: >-
          A pair is bad if its kernel has to shift the aligned reference by more than this many pixels.
  coadd:
    type: object
    properties:
      epochs:
        type: [array, "null"]
        minItems: 1
        items: {type: string, format: label}
        description: The epochs that go into the coadds. If it is null, all do.
  evaluate:
    type: object
    properties:
      injection:
        type: boolean
        description: >-
          Injects point sources into each pair, on blank sky and on nuclei, and measures how many are
          recovered and how well.
      injection_rounds:
        type: integer
        minimum: 1
        maximum: 1000
        description: How often each pair is subtracted for that, each time with new sources.
      completeness:
        type: boolean
        description: >-
          Measures each field's [selection function](completeness.md), by injecting sources into all its
          epochs.
      completeness_sources: {type: integer, minimum: 1, maximum: 100000, description: How many random sources each field gets for that.}
      sources:
        type: [string, "null"]
        format: path
        description: >-
          A table of `name`, `ra`, `dec`, `epoch`, `filter` and `flux` (nJy), whose sources are injected in
          place of random ones. It turns `completeness` on.
      comparison:
        type: boolean
        description: Subtracts each pair by the paper's six methods and by ours, and compares them.
      sweep:
        type: boolean
        description: Subtracts each pair at six values of the paper's lambda, and compares them.
  export:
    type: object
    properties:
      reporter: {type: [string, "null"], description: The authors of a report to the Transient Name Server.}
      tns_group: {type: [integer, "null"], minimum: 0, description: The number of your reporting group there.}
  reduce:
    type: object
    properties:
      crds:
        type: object
        properties:
          context:
            type: [string, "null"]
            description: >-
              The [CRDS context](reduction.md#the-crds-context), such as `jwst_1581.pmap` for `jwst` 3.0.0. It
              is needed for `uncal` and `rate` files.
          path:
            type: [string, "null"]
            format: path
            description: The folder of the CRDS cache. It is needed for `uncal` and `rate` files.
          fetch:
            type: boolean
            description: Downloads missing reference files, once, on the submitting machine.
          step_parameters:
            type: boolean
            description: Starts from the parameters that CRDS holds for each step.
      steps:
        type: object
        properties:
          detector1: &steps
            type: object
            format: free
            description: >-
              This is passed to that pipeline of `jwst` as its `steps`. An `override_` path is relative to the
              settings file, and may hold `{detector}`, `{DETECTOR}` and `{filter}`.
          image2: *steps
          outlier_detection:
            type: object
            format: free
            description: "This is passed to that step of `jwst`. Our default is `scale: 3.0 2.4`."
          resample:
            type: object
            format: free
            description: >-
              This is passed to that step of `jwst`. Our defaults are `pixfrac: 1` and `weight_type: exptime`.
      wisps:
        type: object
        properties:
          templates:
            type: [string, "null"]
            format: path
            description: >-
              The path of the wisp templates. It may hold `{detector}`, `{DETECTOR}` and `{filter}`.
          filters: {type: array, items: {type: string}, description: The filters that have wisps.}
          detectors: {type: array, items: {type: string}, description: The detectors that have wisps.}
      stripes:
        type: boolean
        description: Removes the 1/f stripes, by amplifier row and by column.
      snowballs:
        type: boolean
        description: Has the jump step flag snowballs in near-infrared `uncal` files.
      snowblind:
        type: boolean
        description: >-
          Grows the large jumps of near-infrared `rate` and `cal` files with `snowblind`. Use it only for
          files whose jump step did not grow them: it would flag ten times the area of those that it did.
      pixel_arcsec:
        type: [number, "null"]
        minimum: 0.005
        maximum: 1
        description: >-
          The pixel size of a grid that is made from exposures. If it is null, the detector's is taken.
