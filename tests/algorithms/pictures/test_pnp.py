import pytest
import torch

import torchcs
from torchcs.algorithms.pictures.pnp import shrink_haar
from torchcs.imaging import shepp_logan
from torchcs.operators import Convolution


def randn(*shape, dtype=torch.float64, seed=0):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def test_a_soft_threshold_as_the_denoiser_solves_the_lasso():
    A, y = randn(10, 16), randn(10, seed=1)

    def soft(pictures, sigma):
        return pictures - pictures.clamp(-sigma, sigma)

    result = torchcs.recover(A, y, "pnp", denoiser=soft, noise_std=0.5, sigma=0.1, tol=1e-8, max_iter=2000)
    lasso = torchcs.recover(A, y, "lasso", lam=0.5**2 / (2 * 0.1))  # λ = ρσ
    torch.testing.assert_close(result.x, lasso.x, atol=1e-5, rtol=0)


@pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")
def test_a_network_gets_real_pictures_in_its_own_precision():
    class Network(torch.nn.Conv2d):
        def forward(self, pictures, sigma):
            assert (pictures.shape, sigma.shape) == ((4, 3, 2, 5), (4, 1, 1, 1))
            return super().forward(pictures)

    A, y = randn(20, 30, dtype=torch.complex128), randn(2, 20)
    result = torchcs.recover(A, y, "pnp", shape=(3, 2, 5), denoiser=Network(3, 3, 1), noise_std=0.1, max_iter=2)
    assert result.x.dtype == torch.complex128


def test_the_default_denoiser_sharpens_a_blurred_picture():
    phantom, A = shepp_logan(32).double().flatten(), Convolution(torch.ones(3, 3) / 9, (32, 32), "circular")
    y = A(phantom) + 0.003 * randn(1024)
    result = torchcs.recover(A, y, "pnp", shape=(32, 32))
    assert result.converged and (result.x - phantom).norm() < 0.4 * (y - phantom).norm()


@pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")
def test_a_median_filter_does_not_make_it_diverge():
    def median(pictures, _):
        return torch.stack([pictures.roll(shift, -1) for shift in range(-2, 3)]).median(0).values

    A, steps = randn(40, 60), randn(4, seed=1).repeat_interleave(15)
    result = torchcs.recover(A, A @ steps + randn(40, seed=2), "pnp", denoiser=median, noise_std=0.01, max_iter=100)
    assert (result.x - steps).norm() < 0.5 * steps.norm()


def test_the_wavelets_lose_nothing_without_noise():
    pictures = randn(2, 1, 5, 9)
    torch.testing.assert_close(shrink_haar(pictures, torch.zeros(2, 1, 1, 1)), pictures)


def test_a_denoiser_that_changes_the_shape_is_named():
    with pytest.raises(ValueError, match="denoiser must return"):
        torchcs.recover(torch.eye(4), torch.ones(4), "pnp", denoiser=lambda pictures, _: pictures[0], noise_std=0.1)


def test_a_denoiser_may_return_an_array():
    y, options = torch.arange(12.0).sin(), {"shape": (3, 4), "noise_std": 0.1}
    found = torchcs.recover(torch.eye(12), y, "pnp", denoiser=lambda v, s: 0.9 * v.numpy().astype(float), **options)
    expected = torchcs.recover(torch.eye(12), y, "pnp", denoiser=lambda v, s: 0.9 * v, **options)
    torch.testing.assert_close(found.x, expected.x)
