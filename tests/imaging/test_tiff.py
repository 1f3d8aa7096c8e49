import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageOps

from torchcs.imaging import read_image, write_image

pytestmark = pytest.mark.filterwarnings("error")

RAMP = np.arange(30).reshape(5, 6)
COLOUR = (np.stack([RAMP, RAMP[::-1], 29 - RAMP]) * 2001).astype("u2")


@pytest.fixture
def read(tmp_path):
    def read_written(values, **options):
        tifffile.imwrite(tmp_path / "a.tif", values, **options)
        return read_image(tmp_path / "a.tif")

    return read_written


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("compression", [None, "zlib", "lzw", "packbits"])
def test_every_type_keeps_its_numbers(read, byteorder, compression):
    for dtype, step, white in [("u1", 8, 255), ("u2", 2001, 65535), ("u4", 140_000_000, 1)]:
        picture = read((RAMP * step).astype(dtype), byteorder=byteorder, compression=compression)
        np.testing.assert_allclose(picture.pixels, RAMP * step / white, rtol=1e-6)
    for dtype, step in [("i1", 8), ("i2", 2001), ("i4", 10**8), ("f2", 0.5), ("f4", 1e-20), ("f8", 1e200)]:
        picture = read(((RAMP - 15) * step).astype(dtype), byteorder=byteorder, compression=compression)
        np.testing.assert_allclose(picture.pixels, (RAMP - 15) * step, rtol=1e-6)
        assert picture.bits == 32


@pytest.mark.parametrize("depth", [1, 4, 10, 12, 14])
def test_white_is_the_largest_value_of_the_depth(read, depth):
    white = 2**depth - 1
    values = (RAMP * white // 29).astype(bool if depth == 1 else "u1" if depth < 8 else "u2")
    picture = read(values, bitspersample=depth, photometric="minisblack")
    np.testing.assert_allclose(picture.pixels, values / white, rtol=1e-6)


@pytest.mark.parametrize(("layout", "axis"), [("separate", 0), ("contig", -1)])
def test_colour_of_16_bits_is_read_and_written_whole(read, tmp_path, layout, axis):
    picture = read(np.moveaxis(COLOUR, 0, axis), photometric="rgb", planarconfig=layout, tile=(16, 16))
    np.testing.assert_allclose(picture.pixels, COLOUR / 65535, rtol=1e-6)
    write_image(tmp_path / "b.tif", *picture)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), np.moveaxis(COLOUR, 0, -1))
    with pytest.warns(UserWarning, match="written with 8 bits"):
        write_image(tmp_path / "b.jpg", *picture)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_each_orientation_is_turned_as_pillow_turns_it(read, orientation):
    image = Image.fromarray(RAMP.astype("u1"))
    image.getexif()[274] = orientation
    picture = read(RAMP.astype("u1"), extratags=[(274, "H", 1, orientation)])
    np.testing.assert_allclose(picture.pixels * 255, np.array(ImageOps.exif_transpose(image)), atol=1e-4)


@pytest.mark.parametrize(("meaning", "grey"), [("unassalpha", 0.2), ("assocalpha", 0.5)])
def test_opacity_is_kept_apart_from_the_colours(read, tmp_path, meaning, grey):
    picture = read(np.full((2, 2, 2), (51, 102), "u1"), photometric="minisblack", extrasamples=[meaning])
    write_image(tmp_path / "b.tif", *picture)
    for pixels, alpha, *_ in (picture, read_image(tmp_path / "b.tif")):
        torch.testing.assert_close(
            [pixels, alpha], [torch.full((2, 2), grey), torch.full((2, 2), 0.4)], atol=3e-3, rtol=0
        )


@pytest.mark.parametrize(("layout", "message"), [(None, "several pictures"), ("separate", "3 channels")])
def test_what_is_left_unread_gets_a_warning(read, layout, message):
    with pytest.warns(UserWarning, match=message):
        picture = read(COLOUR, photometric="minisblack", planarconfig=layout)
    np.testing.assert_allclose(picture.pixels, COLOUR[0] / 65535, rtol=1e-6)


def test_complex_and_truncated_files_are_refused(read, tmp_path):
    with pytest.raises(ValueError, match=r"a\.tif.*complex"):
        read(RAMP * 1j)
    read(RAMP.astype("u2"))
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:-10])
    with pytest.raises(ValueError, match=r"a\.tif.*truncated"):
        read_image(tmp_path / "a.tif")
