import numpy as np
import pytest

from sfftcore.image import Box
from sfftcore.tiles import Tiling


@pytest.mark.parametrize("seed", range(20))
def test_tiles_cover_the_grid_and_their_blend_changes_nothing(seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(192, 400))
    tiling = Tiling(
        tuple(random.integers(16, 1100, 2).tolist()), size, int(random.integers(32, size // 2))
    )
    image, frame = random.integers(1, 100, tiling.shape), Box.of(tiling.shape)

    def read(name, n, box):
        return image[tiling.tiles[n].box.slices][box.slices]

    assert all(max(tile.box.shape) <= size for tile in tiling.tiles)
    np.testing.assert_allclose(tiling.blend("SCI", frame, read), image, rtol=1e-5)
    np.testing.assert_array_equal(tiling.join("SCI", frame, read), image)
