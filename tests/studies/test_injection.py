import numpy as np
import pytest
from helpers import CPU, QUICK, expose, galaxies

from sfftcore.image import UNGUIDED, Pair
from sfftcore.simulate.scene import Camera
from sfftcore.studies import injection
from sfftcore.survey.settings import in_memory, merged


@pytest.mark.slow
def test_injected_sources_return_with_their_fluxes_and_true_errors():
    camera, objects = Camera((500, 500), 0.031), galaxies(3, 70, side=15)
    pair = Pair(expose(objects, 0, 1, camera), expose(objects, 37, 2, camera))
    settings = in_memory(merged(QUICK, {"evaluate": {"injection_rounds": 5}}))
    trials = injection.run(pair, settings, UNGUIDED, 0, CPU)
    sky = trials[trials["host"] == 0]
    figures = injection.figures(sky)
    # With 300 trials the width is known to 7%, and the bias to 0.5%.
    assert figures["trials"] >= 300
    assert figures["pull_sigma"] == pytest.approx(1, abs=0.15)
    assert abs(figures["bias"]) < 0.02
    # A free position adds 1 / 5 to a peak of 5 sigma.
    assert injection.half_recovered(sky) / np.median(sky["flux_err"]) == pytest.approx(4.8, abs=0.5)


def test_the_half_recovered_flux_is_the_middle_of_a_known_curve():
    random, trials = np.random.default_rng(0), np.zeros(4000, injection.TRIALS)
    trials["true_flux"] = np.exp(random.uniform(0, 4, len(trials)))
    trials["recovered"] = trials["true_flux"] * random.lognormal(0, 0.2, len(trials)) > 9
    assert injection.half_recovered(trials) == pytest.approx(9, rel=0.03)
