import pytest
import torch

import torchcs
from torchcs.operators import FilterBank
from torchcs.problems import Problem

PROBLEM = Problem(density=0.03, snr_db=30)


def bank(side, dtype=torch.float32):
    return FilterBank(torch.randn(2, 3, 3, dtype=dtype, generator=torch.Generator().manual_seed(0)), (side, side))


def error(net, A, seed):
    _, x, y, _ = PROBLEM.draw(8, seed, A=A)
    return (net(A, y) - x).norm() / x.norm()


def test_untrained_layer_is_a_step_of_ista():
    A = bank(12, torch.float64)
    y, matrix = PROBLEM.draw(1, A=A).y, A.to_dense()
    x = torchcs.make_unrolled("conv-lista", 1, A, learn=False)(A, y)
    step = y @ matrix / torch.fft.fft2(A.filters, A.period).abs().square().sum(0).max()
    threshold = (step.abs() - x.abs())[x != 0].mean()
    assert 0 < (x != 0).sum() < x.numel() and torch.allclose(x, step.sign() * (step.abs() - threshold).relu())


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_filters_learned_on_small_pictures_are_stored_and_serve_large_ones(dtype, tmp_path):
    small, large = bank(8, dtype), bank(24, dtype)
    net = torchcs.make_unrolled("conv-lista", 3, small)
    before, optimizer = error(net, large, 99), torch.optim.Adam(net.parameters(), 0.1)
    for step in range(15):
        optimizer.zero_grad()
        error(net, small, step).backward()
        optimizer.step()
    torchcs.save_network(net, tmp_path / "network.pt")
    assert error(torchcs.load_network(tmp_path), large, 99) == error(net, large, 99) < 0.8 * before
    assert all(layer.change.any() for layer in net.layers)
    y = PROBLEM.draw(2, A=small).y
    assert torch.allclose(net(FilterBank(1e3 * small.filters, (8, 8)), 1e-2 * y), 1e-5 * net(small, y), atol=1e-9)
    assert net.to("meta")(small.to("meta"), y.to("meta")).is_meta


def test_another_kind_of_operator_is_refused():
    with pytest.raises(ValueError, match="FilterBank"):
        torchcs.make_unrolled("conv-lista", 2, torch.eye(3))
    with pytest.raises(ValueError, match=r"filters of shape \(2, 3, 3\)"):
        torchcs.make_unrolled("conv-lista", 2, bank(4))(FilterBank(torch.ones(3, 3, 3), (4, 4)), torch.ones(16))
