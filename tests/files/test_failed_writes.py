import errno

import numpy as np
import pytest

import torchcs
from torchcs.files import write_array
from torchcs.imaging import write_image

NOISE = np.random.default_rng(0).random((100, 100))
WRITERS = dict.fromkeys(["x.npy", "x.npz", "x.mat", "x.pt", "x.csv"], lambda path: write_array(path, NOISE))
WRITERS |= dict.fromkeys(["x.png", "x.tif"], lambda path: write_image(path, NOISE))
WRITERS["network.pt"] = lambda path: torchcs.save_network(
    torchcs.make_unrolled("lista", 2, torchcs.problems.Problem(m=40, n=80, sparsity=2).draw(1).A), path
)


@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_is_an_error_that_names_the_file_and_leaves_the_old_one(tmp_path, full_disk, name):
    (tmp_path / name).write_text("old")
    with full_disk(4000), pytest.raises(OSError, match=rf"^Cannot write .*{name}: [^\n]*$") as caught:
        WRITERS[name](tmp_path / name)
    assert caught.value.errno in (errno.EFBIG, None) and [path.read_text() for path in tmp_path.iterdir()] == ["old"]
