from pathlib import Path

import h5py
import numpy as np
import pytest

from torchcs.files import read_array, read_problem

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def a_folder_with_the_matrix(tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    monkeypatch.chdir(tmp_path / "data")
    np.save("A.npy", np.eye(3, 4))


def save(name, stored, **attributes):
    with h5py.File(name, "w") as file:
        file.create_dataset("y", data=stored).attrs.update(attributes)


@pytest.mark.parametrize(
    ("stored", "attributes", "y"),
    [
        (np.int16([1500, -250, 0]), {"scale_factor": 0.001, "add_offset": [10.0]}, [11.5, 9.75, 10]),
        (np.int16([4, -32768, 2]), {"scale_factor": np.float32(0.5), "_FillValue": -32768}, [2, np.nan, 1]),
        (np.float32([-999.9, 1, -1]), {"missing_value": [-999.9, -1]}, [np.nan, 1, np.nan]),
        (np.int8([-2, 3, -1]), {"_Unsigned": np.bytes_("true"), "_FillValue": np.int8(-1)}, [254, 3, np.nan]),
    ],
)
def test_packed_values_are_unpacked(stored, attributes, y):
    save("d.nc", stored, **attributes)
    np.testing.assert_allclose(read_problem("A.npy", "d.nc", missing=True).y, [y])


def test_a_fill_value_is_no_measurement_and_a_wrong_scale_is_named():
    save("d.h5", [1, -9, 3], _FillValue=-9)
    with pytest.raises(ValueError, match=r"d\.h5, entry 2.*missing"):
        read_problem("A.npy", "d.h5")
    save("d.h5", [1, 2, 3], scale_factor="large")
    with pytest.raises(ValueError, match="scale_factor must be a number"):
        read_array("d.h5")


def test_links_lead_to_their_arrays():
    save("frames.h5", [7, 8, 9])
    with h5py.File("d.h5", "w") as file:
        file["raw/counts"] = [1, 2, 3]
        file.update(y=h5py.SoftLink("/raw/counts"), same=file["raw"], gone=h5py.SoftLink("/nowhere"))
        file["raw/top"] = file["/"]
    assert read_problem("A.npy", "d.h5").y.tolist() == [[1, 2, 3]]
    for name in ("", ":y", ":same/counts", ":raw.top.y"):  # It is the only array, whatever its names.
        assert read_array(f"d.h5{name}").tolist() == [1, 2, 3]
    with h5py.File("d.h5", "a") as file:
        file["frames"] = h5py.ExternalLink("frames.h5", "/")
    assert read_array("d.h5:frames/y").tolist() == [7, 8, 9]
    with pytest.raises(ValueError, match="gone is a link to /nowhere, which cannot be opened"):
        read_array("d.h5:gone")


def test_a_link_may_not_leave_the_folder():
    save("../private.h5", [7, 8, 9])
    with h5py.File("d.h5", "w") as file:
        file["y"] = h5py.ExternalLink("../private.h5", "/y")
        file["through"] = h5py.SoftLink("/y")
    for name in ("d.h5:y", "d.h5:through"):
        with pytest.raises(ValueError, match="outside this file's folder"):
            read_array(name)
    Path("alias.h5").symlink_to("../private.h5")
    assert read_array("alias.h5").tolist() == [7, 8, 9]
