import numpy as np
import pytest
import scipy.signal
import torch

from torchcs.operators import FilterBank


@pytest.mark.parametrize(("taps", "size"), [((3, 4), (6, 5)), ((2, 7), (3, 4)), ((4,), (9,))], ids=str)
@pytest.mark.parametrize("of_filters", [torch.float64, torch.complex128])
@pytest.mark.parametrize("of_x", [torch.float64, torch.complex128])
def test_it_sums_scipys_convolutions_and_has_their_adjoint(taps, size, of_filters, of_x):
    generator = torch.Generator().manual_seed(0)
    filters = torch.randn(3, *taps, dtype=of_filters, generator=generator)
    x, A = torch.randn(3, *size, dtype=of_x, generator=generator), FilterBank(filters, size)
    wanted = sum(scipy.signal.convolve(part, kernel, "same") for part, kernel in zip(x, filters, strict=True))
    assert np.allclose(A(x.flatten()), wanted.ravel())
    matrix = A(torch.eye(A.shape[1], dtype=torch.float64)).T
    assert torch.allclose(A.to_dense(), matrix) and torch.allclose(A.column_norms(), matrix.norm(dim=0))


def test_gradients_reach_the_filters():
    generator = torch.Generator().manual_seed(0)
    filters, y = (torch.randn(shape, dtype=torch.float64, generator=generator) for shape in ((2, 2, 3), (12,)))
    assert torch.autograd.gradcheck(lambda f: (A := FilterBank(f, (3, 4)))(A.adjoint(y)), filters.requires_grad_())


def test_filters_of_the_wrong_shape_are_named():
    with pytest.raises(ValueError, match=r"counts them.*\(3, 3\)"):
        FilterBank(torch.ones(3, 3), (8, 8))
