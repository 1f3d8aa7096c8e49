import pickle

import numpy as np
import pytest
import scipy.signal
import sigpy.mri
import torch
from skimage.transform import iradon, radon

import torchcs
from torchcs.imaging import shepp_logan
from torchcs.operators import (
    DCT,
    MRI,
    Adjoint,
    Compose,
    Convolution,
    Dense,
    Gabor,
    Haar,
    NonuniformFFT,
    Radon,
    check_adjoint,
)


def randn(*shape, dtype=torch.float64, seed=0):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def error(estimate, truth):
    return float(np.linalg.norm(np.asarray(estimate) - np.asarray(truth)) / np.linalg.norm(truth))


MASK = randn(5, 6) > 0
POINTS = randn(4, 9, 2).sin() / 2
INSTRUMENTS = {
    "same": lambda: Convolution(randn(3, 2), (5, 6)),
    "valid": lambda: Convolution(randn(4, dtype=torch.complex128), 11, "valid"),
    "circular": lambda: Convolution(randn(2, 3), (5, 6), "circular"),
    "circular with zeros": lambda: Convolution(torch.ones(3, dtype=torch.complex128), 12, "circular"),
    "radon": lambda: Radon((5, 6), [0, 17, 45, 90, 111, 135, 200, -80], dtype=torch.float64),
    "one coil": lambda: MRI(MASK).to(dtype=torch.complex128),
    "coils": lambda: MRI(MASK, randn(3, 5, 6, dtype=torch.complex128)),
    "centred": lambda: MRI(MASK, centred=True).to(dtype=torch.complex128),
    "points": lambda: NonuniformFFT(POINTS, (5, 6), randn(2, 5, 6, dtype=torch.complex128) / 2),
    "fan": lambda: Radon((5, 6), [0, 17, 45, 111, 200], dtype=torch.float64, offset=0.3, source_distance=9),
    "gabor": lambda: Gabor(13, randn(5), hop=2),
}


@pytest.fixture(params=INSTRUMENTS)
def A(request):
    return INSTRUMENTS[request.param]()


def test_the_adjoint_and_the_column_norms_are_those_of_the_matrix(A):
    check_adjoint(A, tol=1e-12)
    matrix = A(torch.eye(A.shape[1], dtype=A.dtype)).T
    torch.testing.assert_close(A.to_dense(), matrix)
    torch.testing.assert_close(A.column_norms(), matrix.norm(dim=0))


def test_the_ridge_step_solves_its_equations(A):
    v, y = randn(2, A.shape[1], dtype=A.dtype), randn(2, A.shape[0], dtype=A.dtype, seed=1)
    rho = torch.tensor([[2.0], [5.0]], dtype=torch.float64)
    x = A.ridge(v, y, rho)
    assert (A.adjoint(A(x) - y) + rho * (x - v)).abs().max() < (1e-12 if A.solves_exactly else 1e-5)


@pytest.mark.parametrize("name", ["circular", "circular with zeros", "one coil", "centred", "gabor"])
def test_closed_forms_agree_with_the_matrix(name):
    A = INSTRUMENTS[name]()
    y, matrix = randn(2, A.shape[0], dtype=A.dtype), A.to_dense()
    assert A.solves_exactly
    torch.testing.assert_close(A.pinv(y), y @ torch.linalg.pinv(matrix).T)
    torch.testing.assert_close(A.norm(), torch.linalg.matrix_norm(matrix, 2))
    radius = 0.9 * y.norm(dim=-1, keepdim=True)
    x = A.project(torch.zeros(2, A.shape[1], dtype=A.dtype), y, radius)
    torch.testing.assert_close((y - A(x)).norm(dim=-1, keepdim=True), radius)


def test_batches_of_any_shape_and_the_meta_device_work(A):
    x = randn(2, 3, A.shape[1], dtype=torch.complex128)
    torch.testing.assert_close(A(x)[1, 2], A(x[1, 2]))
    assert A.adjoint(A(x[:0])).shape == x[:0].shape
    moved = A.to("meta")
    assert moved.adjoint(moved(x.to("meta"))).shape == x.shape
    with pytest.raises(ValueError, match="flattened"):
        A(x[..., 1:])


def test_arrays_give_arrays_also_after_pickling(A):
    x = randn(2, A.shape[1])
    found = pickle.loads(pickle.dumps(A)).adjoint(A(x.numpy()[::-1]))
    assert isinstance(found, np.ndarray) and error(found[::-1], A.adjoint(A(x))) < 1e-12


def test_an_array_keeps_its_precision_in_any_operator():
    matrix, x = randn(3, 8).float(), randn(8).numpy()
    found = Compose(Dense(matrix), Adjoint(DCT(8)))(x)
    assert error(found, matrix.double().numpy() @ scipy.fft.idct(x, norm="ortho")) < 1e-12


def test_gradients_reach_the_signal(A):
    x = randn(A.shape[1], dtype=A.dtype).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: A.adjoint(A(x) ** 2), x, fast_mode=True)


def test_gradients_reach_the_kernel_and_the_sensitivities():
    x, kernel, maps = randn(30), randn(2, 3).requires_grad_(), randn(2, 5, 6, dtype=torch.complex128).requires_grad_()
    assert torch.autograd.gradcheck(lambda k: Convolution(k, (5, 6))(x), kernel)
    assert torch.autograd.gradcheck(lambda k: Convolution(k, (5, 6), "circular").regress(x, 0.3), kernel)
    assert torch.autograd.gradcheck(lambda s: MRI(MASK, s)(x), maps, fast_mode=True)


def test_gradients_reach_the_points():
    def normal(points, maps):
        A = NonuniformFFT(points, (5, 6), maps, tol=1e-12)
        return A.adjoint(A(randn(30)) ** 2)

    inputs = (0.9 * POINTS).requires_grad_(), randn(2, 5, 6, dtype=torch.complex128).requires_grad_()
    assert torch.autograd.gradcheck(normal, inputs, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(("size", "taps"), [((9,), (4,)), ((4,), (9,)), ((7, 10), (3, 4)), ((3, 2), (8, 5))])
def test_convolution_is_scipys(size, taps, dtype):
    x, kernel = randn(*size), randn(*taps, dtype=dtype, seed=1)
    for mode in ("full", "same", "valid"):
        A, expected = Convolution(kernel.numpy(), size, mode), scipy.signal.convolve(x, kernel, mode)
        assert A.output_size == expected.shape
        assert error(A(x.flatten()), expected.ravel()) < 1e-12
    repeated = scipy.signal.convolve(x.tile([5] * len(size)), kernel, "same")
    middle = repeated[tuple(slice(2 * side, 3 * side) for side in size)]
    assert error(Convolution(kernel, size, "circular")(x.flatten()), middle.ravel()) < 1e-12


def test_a_kernel_that_changes_in_place_is_followed():
    kernel, x = randn(3), randn(8)
    A = Convolution(kernel, 8)
    before = A(x)
    kernel *= 2
    torch.testing.assert_close(A(x), 2 * before)


@pytest.mark.parametrize(("side", "circle"), [(64, False), (65, False), (64, True)])
def test_radon_is_scikit_images(side, circle):
    picture, angles = shepp_logan(side).double(), np.arange(-90, 270, 7.5)
    A = Radon(side, angles, detectors=side if circle else None)
    assert error(A(picture.flatten()).view(A.output_size), radon(picture.numpy(), angles, circle=circle)) < 0.01


@pytest.mark.parametrize(("offset", "distance"), [(0, None), (2.4, None), (-3.5, 90), (0, 1e7)])
def test_radon_gives_an_ellipses_known_projections(offset, distance):
    a, b, right, up, angles = 30, 14, 6, -9, torch.arange(0.0, 180, 11)
    fine = [(torch.arange(8 * side) - 3.5) / 8 - side // 2 for side in (64, 90)]
    inside = ((fine[1] - right) / a) ** 2 + ((-fine[0][:, None] - up) / b) ** 2 <= 1
    A = Radon((64, 90), angles, offset=offset, source_distance=distance)
    sinogram = A(inside.float().view(64, 8, 90, 8).mean((1, 3)).flatten()).view(A.output_size)
    cells = torch.arange(len(sinogram))[:, None] - len(sinogram) // 2 - offset
    tilt = (cells / (distance or torch.inf)).atan()  # each ray of a fan is a parallel beam at another angle
    cos, sin = (angles.deg2rad() + tilt).cos(), (angles.deg2rad() + tilt).sin()
    t = cells * tilt.cos() - right * cos - up * sin
    width = (a * cos) ** 2 + (b * sin) ** 2
    assert error(sinogram, 2 * a * b / width * (width - t**2).relu().sqrt()) < 0.015
    if distance is None:
        torch.testing.assert_close(sinogram.sum(0), (inside.sum() / 64).expand(len(angles)))


def test_filtered_backprojection_is_as_accurate_as_scikit_images():
    picture, angles = shepp_logan(64), np.arange(0, 180, 2.0)
    A = Radon(64, angles)
    y = A(picture.flatten())
    theirs = iradon(y.view(A.output_size).numpy(), angles, 64, circle=False)
    assert error(A.filtered_backprojection(y).view(64, 64), picture) < 1.05 * error(theirs, picture)


@pytest.mark.parametrize("geometry", [{"offset": 3.3}, {"offset": -2, "source_distance": 70}])
def test_filtered_backprojection_follows_the_geometry(geometry):
    places = torch.arange(48.0)
    blob = torch.exp(-((places[:, None] - 14) ** 2 + (places - 31) ** 2) / 40).flatten().numpy()
    A = Radon(48, torch.arange(0.0, 360, 4), **geometry)
    assert error(A.filtered_backprojection(A(blob)), blob) < 0.02


@pytest.mark.parametrize("size", [(5, 6), (4, 3, 7)])
def test_centred_mri_is_sigpys(size):
    x, maps, mask = randn(*size), randn(2, *size, dtype=torch.complex128), randn(*size, seed=1) > 0
    expected = sigpy.fft((maps * x).numpy(), axes=range(-len(size), 0))[:, mask]
    assert error(MRI(mask, maps, centred=True)(x.flatten()), expected.ravel()) < 1e-12


@pytest.mark.parametrize("size", [(11,), (5, 8), (4, 3, 6)])
@pytest.mark.parametrize(("dtype", "bound"), [(torch.float32, 3e-5), (torch.float64, 3e-8)])
def test_the_nonuniform_fft_is_its_sum(size, dtype, bound):
    points, x = randn(40, len(size)).clamp(-0.5, 0.5).numpy(), randn(*size, dtype=dtype).flatten()
    places = np.indices(size).reshape(len(size), -1) - np.array(size)[:, None] // 2
    found = NonuniformFFT(points.squeeze(), size)(x)
    assert found.dtype == dtype.to_complex()
    assert error(found, np.exp(-2j * np.pi * points @ places) @ x.numpy() / len(x) ** 0.5) < bound


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("tv", {"shape": (8, 8), "lam": 0.05, "tol": 1e-6}),
        ("fista", {"lam": 0.05, "real": True}),
    ],
)
def test_each_slice_is_recovered_with_its_own_maps(method, options, monkeypatch):
    mask, maps = randn(8, 8) > 0, randn(2, 3, 8, 8, dtype=torch.complex128)
    A, basis = MRI(mask, maps, centred=True), Haar((8, 8))
    check_adjoint(A, tol=1e-12)
    y = A(randn(2, 64).relu())
    expected = [
        torchcs.recover(Compose(A.select(torch.tensor([i])).to_dense()[0], basis), y[i], method, **options).x
        for i in (0, 1)
    ]
    assert error(y[1], MRI(mask, maps[1], centred=True)(randn(2, 64).relu()[1])) < 1e-12
    monkeypatch.setattr("torchcs.operators.base._SMALL", 0)
    monkeypatch.setattr("torchcs.operators.combined._SMALL", 0)
    monkeypatch.setattr(torchcs.operators.Operator, "to_dense", None)  # a scan's matrices would fit in no memory
    assert error(torchcs.recover(Compose(A, basis), y, method, **options).x, torch.stack(expected)) < 2e-3


def test_sigpys_linop_goes_straight_into_recover():
    maps, mask = randn(3, 5, 6, dtype=torch.complex128), MASK.numpy()
    theirs, ours = sigpy.mri.linop.Sense(maps.numpy(), weights=mask), MRI(mask, maps, centred=True)
    kspace = theirs(randn(5, 6, dtype=torch.complex128).numpy())
    found, expected = (
        torchcs.recover(A, y.ravel(), "fista", lam=0.1).x for A, y in ((theirs, kspace), (ours, kspace[:, mask]))
    )
    assert error(found, expected) < 1e-4
    assert torchcs.operators.as_operator(sigpy.linop.FiniteDifference((4, 3))).dtype == torch.float32


@pytest.mark.parametrize(("length", "width"), [(200, 32), (203, 20)])
def test_gabors_adjoint_is_the_stft(length, width):
    G, signal = Gabor(length, width), torch.nn.functional.pad(randn(length - 2 * width), (width, width))
    window = torch.hann_window(width).double()
    expected = torch.stft(signal, width, window=window, pad_mode="constant", onesided=False, return_complex=True)
    assert error(G.adjoint(signal).view(G.size), expected / (1.5 * width) ** 0.5) < 1e-6


def test_mri_is_numpys_fourier_transform():
    x, maps = randn(5, 6), randn(3, 5, 6, dtype=torch.complex128)
    expected = np.fft.fft2((maps * x).numpy(), norm="ortho")[:, MASK.numpy()]
    assert error(MRI(MASK.int().numpy(), maps.numpy())(x.flatten()), expected.ravel()) < 1e-12


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Convolution([1.0], (4, 4)), "dimension"),
        (lambda: Convolution([1.0], 4, "wrap"), "mode"),
        (lambda: Convolution([float("nan")], 4), "NaN"),
        (lambda: Convolution(torch.ones(5, 2), (4, 4), "valid"), "fit in the other"),
        (lambda: Radon(8, 30), "list of degrees"),
        (lambda: Radon(8, [0], source_distance=5), "outside the picture"),
        (lambda: NonuniformFFT(np.pi * POINTS, (5, 6)), "from −½ to ½"),
        (lambda: NonuniformFFT(POINTS.mT, (5, 6)), r"\(\.\.\., 2\)"),
        (lambda: Gabor(64, 16, hop=16), "no window"),
        (lambda: MRI(0.5 * MASK), "only true and false"),
        (lambda: MRI(MASK, torch.ones(5, 6, 2)), r"\(coils, 5, 6\)"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
