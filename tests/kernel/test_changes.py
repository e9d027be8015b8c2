"""The points that are fitted with the kernel must lie where the changes are."""

import numpy as np
from helpers import CPU, expose, lattice, pixels

from sfftcore.image import Pair
from sfftcore.kernel.changes import ChangeFinder
from sfftcore.kernel.crossconvolve import Filters
from sfftcore.kernel.scene import scene_of
from sfftcore.simulate.scene import Object

HOSTS = [Object(*at, 20_000, 0.15, 0.8, n, 0.15) for n, at in enumerate(lattice(2.4, 2.4))]


def test_a_change_beside_a_nucleus_moves_to_its_true_place_and_one_on_a_core_stays():
    new = Object(HOSTS[4].east + 0.15, HOSTS[4].north, 1000)
    pair = Pair(expose(HOSTS, 0, 1), expose([*HOSTS, new], 37, 2))
    scene = scene_of(pair, Filters.of(pair, True).whitened(pair, CPU), pair.valid, 20, CPU)
    y, x = np.nonzero(scene.structure > 0)
    true, core = np.ravel(pixels([new])), scene.cores.positions[-1]
    guesses = np.array([true + np.array([0.4, -0.3]), core])
    changes = ChangeFinder(scene, x, y, 0).propose(
        scene.science - scene.reference, guesses, first_round=False
    )
    # At about 100 sigma noise gives 0.02 pixels, and one linear step leaves a tenth of the way.
    np.testing.assert_allclose(changes.positions[0], true, atol=0.1)
    np.testing.assert_array_equal(changes.positions[1], core)
