"""A field's tables from several filters and epochs, through the workflow."""

import pytest
from scipy.stats import poisson
from season import SURVEYS, measure

pytestmark = pytest.mark.slow
# The least and the most of each figure.
COMMON = {
    **{f"passed: {kind}": (1, 1) for kind in ("hostless", "nuclear", "in a disc")},
    "position error, pixels": (0, 0.04),
    "position pull": (0.3, 1.4),
    "called nuclear: nuclear": (0.8, 1),
    "called nuclear: in a disc": (0, 0),
    "with their host's row": (1, 1),
    "hostless with a row": (0, 0),
    "flux over the truth": (0.98, 1.02),
    "curve at 0.5": (0.48, 0.52),
    "flux pull": (0.7, 1.4),
    "constant sources listed": (0.9, 1),
    "rms snr, below 1000 nJy": (0.75, 1.25),
    "rms snr, brighter galaxies": (0.5, 1.5),  # Some 17 of them give an rms to 17%.
    # Ten stars tell little against the prior, which is that of real mosaics and twice their error.
    "rms snr, brighter stars": (0.25, 1.5),
    "constant, called variable": (0, 0),
    "variable stars found": (0.6, 1),  # Half of them change by 40%, and half by only 4%.
    "their change over the truth": (0.87, 1.13),  # The 4% have errors of 12%, so the mean has 4.3%.
}
TARGETS = {
    "first": {**COMMON, "passed: faint": (0.8, 1), "faint, in no single pair": (10, 40)},
    "coadd": {**COMMON, "curve at 0.2": (0.18, 0.22)},
}


@pytest.mark.parametrize("name", SURVEYS)
def test_the_tables_tell_the_truth(tmp_path, name):
    figures = measure(tmp_path, *SURVEYS[name])
    missed = [key for key, (low, high) in TARGETS[name].items() if not low <= figures[key] <= high]
    assert not missed, str(figures)
    assert figures["false"] <= poisson.ppf(0.995, figures["expected false"])
