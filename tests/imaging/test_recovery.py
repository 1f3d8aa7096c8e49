import cvxpy
import pytest
import torch

import torchcs
from torchcs.imaging import (
    Blocks,
    Measurements,
    Whole,
    measure,
    mri_slice,
    photograph,
    recover,
    shepp_logan,
    side_by_side,
)
from torchcs.metrics import psnr

FACE = photograph()[64:128, 96:160]


def quality(picture, measurements, *method, **options):
    return psnr(recover(measurements, *method, **options).clamp(0, 1), picture).item()


def test_each_better_prior_gives_a_better_picture():
    measurements = measure(FACE, 0.4)
    rough, cosines, patches = (quality(FACE, measurements, method) for method in ("minimum-norm", "weighted", "local"))
    assert cosines > rough + 5 and patches > cosines + 2


@pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")
def test_the_light_weights_of_the_coarsest_band_do_not_raise_the_default_lam():
    measurements = measure(FACE, 0.4, sensing="fourier")
    assert (
        quality(FACE, measurements, "fista", weights=True, max_iter=200) > quality(FACE, measurements, "weighted") - 1
    )


def test_grouping_patches_helps_where_a_picture_repeats_itself():
    picture = shepp_logan(64)[20:29, 20:29].repeat(6, 6)[:48, :48]
    measurements = measure(picture, 0.3)
    assert quality(picture, measurements) > quality(picture, measurements, "local") + 1


def test_total_variation_reaches_the_minimum_that_cvxpy_finds():
    picture = FACE[20:28, 20:28].double()
    measurements = measure(picture, 0.5)
    A, y, x = measurements.sensor.A.to_dense().numpy(), measurements.y[0].numpy(), cvxpy.Variable((8, 8))
    step = torch.eye(8).diff(dim=0, append=torch.eye(8)[-1:]).numpy()
    gradients = cvxpy.vstack([cvxpy.vec(step @ x, "C"), cvxpy.vec(x @ step.T, "C")])
    cvxpy.Problem(cvxpy.Minimize(cvxpy.norm(gradients, 2, axis=0).sum()), [A @ cvxpy.vec(x, "C") == y]).solve()
    torch.testing.assert_close(recover(measurements, "tv", max_iter=1000), torch.tensor(x.value), atol=1e-3, rtol=0)


def test_total_variation_passes_its_options_on_for_each_channel():
    picture = photograph(128, colour=True)[:, 60:68, 60:72].double()
    sensor, options = Blocks((8, 12), 0.5, block=4).to(dtype=torch.float64), {"lam": 0.01, "isotropic": False}
    measurements = measure(picture, sensing=sensor, noise_std=0.01)
    pixels = torch.eye(96).double().view(96, 1, 8, 12).expand(-1, 3, -1, -1)
    matrices = torch.stack([sensor.A(sensor.cut(pixel)).flatten(1) for pixel in pixels], -1)
    expected = torchcs.recover(matrices, measurements.y.flatten(1), "tv", shape=(8, 12), **options).x
    torch.testing.assert_close(recover(measurements, "tv", **options).flatten(1), expected, atol=2e-3, rtol=0)


def test_total_variation_recovers_the_phantom_from_its_spectrum():
    assert quality(shepp_logan(64), measure(shepp_logan(64), 0.35, sensing="fourier"), "tv") > 50


def test_a_prior_beats_filling_the_spectrum_of_an_mri_slice_with_zeros():
    picture = mri_slice()[64:128, 96:160]
    measurements = measure(picture, 0.3, sensing="fourier", noise_std=0.005)
    assert quality(picture, measurements, "local") > quality(picture, measurements, "minimum-norm") + 3


@pytest.mark.parametrize("transform", ["dct", "fourier"])
def test_a_picture_of_a_few_wavelets_is_recovered_from_its_spectrum(transform):
    sensor, coefficients = Whole((32, 32), 0.5, transform=transform), torch.zeros(32, 32)
    coefficients[[0, 1, 3, 5, 12], [0, 2, 1, 6, 3]] = torch.tensor([4, -1, 2, 0.5, 1])
    picture = sensor.basis(coefficients.flatten()).reshape(32, 32)
    torch.testing.assert_close(recover(measure(picture, sensing=sensor), "bp"), picture, atol=1e-3, rtol=0)


def test_colour_channels_help_each_other():
    picture = photograph(32, colour=True)
    alone = torch.stack([recover(measure(channel, 0.3), "local") for channel in picture])
    assert quality(picture, measure(picture, 0.3), "local") > psnr(alone.clamp(0, 1), picture) + 2


@pytest.mark.parametrize("method", ["local", "tv"])
def test_the_answer_follows_the_units_of_the_picture_and_of_the_matrix(method):
    picture = FACE[:32, :32].double()
    matrix = torch.rand(100, 256, generator=torch.Generator().manual_seed(0), dtype=torch.float64).round()
    y = measure(picture, sensing=Blocks((32, 32), matrix=matrix), noise_std=0.1).y
    usual, scaled = (
        recover(Measurements(y * a * b, Blocks((32, 32), matrix=matrix * a), 0.1 * a * b), method, max_iter=20) / b
        for a, b in ((1, 1), (1e3, 1e-6))
    )
    torch.testing.assert_close(scaled, usual, atol=1e-4, rtol=0)


def test_knowing_the_noise_helps():
    noisy = measure(FACE, 0.5, noise_std=0.08)
    assert quality(FACE, noisy, "local") > quality(FACE, Measurements(noisy.y, noisy.sensor), "local") + 1


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (9, 2), (3, 5, 11)])
@pytest.mark.parametrize("method", ["nonlocal", "tv"])
def test_a_tiny_picture_that_is_measured_in_full_comes_back(shape, method):
    picture = torch.rand(shape, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(recover(measure(picture, 1), method, max_iter=3), picture)


@pytest.mark.parametrize("level", [0.0, 0.7])
@pytest.mark.parametrize("method", ["nonlocal", "tv", "lasso"])
@pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")
def test_a_flat_picture_stays_flat(level, method):
    picture = torch.full((17, 20), level)
    torch.testing.assert_close(recover(measure(picture, 0.3), method, max_iter=5), picture, atol=1e-4, rtol=0)


def test_a_solver_gives_what_its_name_gives():
    measurements = measure(FACE[:32, :32], 0.4)
    solver = torchcs.make_solver("omp", sparsity=10)
    torch.testing.assert_close(recover(measurements, solver), recover(measurements, "omp", sparsity=10))


def test_a_network_is_given_the_matrix_that_it_was_trained_on():
    A = torch.randn(16, 16, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    picture = FACE[:8, :12].double()

    def network(system, y):
        torch.testing.assert_close(system.to_dense(), A)
        return torch.linalg.solve(A, y.T).T

    torch.testing.assert_close(recover(measure(picture, sensing=Blocks.for_system((8, 12), A)), network), picture)


def test_the_figure_labels_each_picture_with_its_psnr():
    black = torch.zeros(4, 4)
    figure = side_by_side(black, {"$5 guess": black + 0.1, "clipped": torch.eye(4) * 3 - 1})
    assert [axes.get_title() for axes in figure.axes] == ["Original", r"\$5 guess: 20.0 dB", "clipped: 6.0 dB"]
