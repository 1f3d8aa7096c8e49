import numpy as np
import pytest
import torch
from sklearn.decomposition import DictionaryLearning, sparse_encode

from torchcs import learn_dictionary


def planted(dtype=torch.float64, nonnegative=False, m=12, atoms=16, count=600):
    generator = torch.Generator().manual_seed(0)
    D, x = (torch.randn(size, atoms, dtype=dtype, generator=generator) for size in (m, count))
    x = x * (torch.rand(count, atoms, generator=generator).argsort() < 2)
    D, x = (D.relu(), x.abs()) if nonnegative else (D, x)
    D = D / D.norm(dim=0)
    return D, x @ D.T


def found(learned, D):
    """The share of the true atoms that a learned one matches."""
    return ((learned.mH @ D).abs().amax(0) > 0.98).float().mean()


@pytest.mark.parametrize(("dtype", "nonnegative"), [(torch.float32, False), (torch.float64, True)])
def test_it_finds_a_planted_dictionary(dtype, nonnegative):
    D, y = planted(dtype, nonnegative)
    learned = learn_dictionary(y, 16, lam=0.15, steps=80, batch_size=200, nonnegative=nonnegative)
    assert found(learned, D) >= 0.85 and (learned.min() >= 0) == nonnegative
    torch.testing.assert_close(learned.norm(dim=0), torch.ones(16, dtype=dtype))


def test_it_finds_complex_atoms():
    D, y = planted(torch.complex64, m=8, atoms=6, count=100)
    assert found(learn_dictionary(y, 6, lam=0.3, steps=25), D) > 0.8


def test_its_objective_is_as_low_as_scikit_learns():
    y = planted(m=6, atoms=8, count=60)[1].numpy()

    def objective(D):
        x = sparse_encode(y, D.T, alpha=0.2)
        return ((x @ D.T - y) ** 2).sum() / 2 + 0.2 * abs(x).sum()

    ours, theirs = (
        learn_dictionary(y, 8, lam=0.2, steps=60),
        DictionaryLearning(8, alpha=0.2, max_iter=20, random_state=0),
    )
    assert isinstance(ours, np.ndarray) and objective(ours) < 1.02 * objective(theirs.fit(y).components_.T)


def test_a_start_is_kept_and_its_unused_atoms_are_replaced():
    D, y = planted()
    y, start = torch.nn.functional.pad(y, (0, 1)), torch.nn.functional.pad(D, (0, 0, 0, 1))
    assert (learn_dictionary(y, 16, lam=0.05, steps=1, batch_size=8, start=start) * start).sum(0).min() > 0.99
    start[:, 3] = torch.eye(13)[-1]  # no signal has anything in this direction
    assert found(learn_dictionary(y, 16, lam=0.1, steps=30, start=start)[:-1], D) == 1


def test_the_seed_and_not_the_units_decides():
    y, state = planted()[1], torch.get_rng_state()
    first, scaled, other = (learn_dictionary(unit * y, 16, steps=3, seed=s) for unit, s in ((1, 0), (1e-9, 0), (1, 1)))
    torch.testing.assert_close(first, scaled)
    assert not torch.allclose(first, other) and torch.equal(state, torch.get_rng_state())


def test_there_may_be_more_atoms_than_signals():
    torch.testing.assert_close(learn_dictionary(torch.eye(3)[:2], 5, steps=4).norm(dim=0), torch.ones(5))


@pytest.mark.parametrize(
    ("signals", "options", "message"),
    [
        (torch.zeros(4, 3), {}, "all zero"),
        (torch.ones(3), {}, "two dimensions"),
        (torch.full((4, 3), torch.nan), {}, "NaN"),
        (torch.ones(4, 3), {"lam": 5.0}, "every code is zero"),
        (torch.ones(4, 3), {"start": torch.ones(2, 3)}, r"\(3, 2\)"),
        (1j * torch.ones(4, 3), {"nonnegative": True}, "real signals"),
    ],
)
def test_bad_arguments_are_named(signals, options, message):
    with pytest.raises(ValueError, match=message):
        learn_dictionary(signals, 2, **options)
