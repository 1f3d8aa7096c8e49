"""A user's own module, data, loss and optimiser."""

import math
import warnings

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, LearningRateMonitor
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.nn.utils import parameters_to_vector as vector
from torch.optim.lr_scheduler import ReduceLROnPlateau, StepLR
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, Subset, TensorDataset

import torchcs
from torchcs import layers, operators
from torchcs.problems import Problem
from torchcs.training import RecoveryData, RecoveryModule, evaluate, train
from torchcs.training.loaders import Loaders
from torchcs.training.losses import splitting, sure

PROBLEM = Problem(m=12, n=20, sparsity=2, snr_db=30)
A, X, Y, _ = PROBLEM.draw(24)
PAIRS = TensorDataset(Y, X)
QUIET = {"progress": False, "accelerator": "cpu"}


class Decoder(nn.Module):
    def __init__(self, dropout=0.0):
        super().__init__()
        self.steps = nn.Sequential(nn.Dropout(dropout), nn.Linear(12, 20))
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def forward(self, A, y):
        return self.steps(y)


def small_data(problem=PROBLEM, **options):
    sizes = {"batch_size": 16, "steps_per_epoch": 10, "validation_size": 32, "test_size": 64}
    return RecoveryData(problem, **sizes | options)


def error_db(network, examples):
    A, y, x = examples
    return 20 * math.log10((network(A, y).detach() - x).norm() / x.norm())


def with_schedule(parameters):
    optimizer = torch.optim.SGD(parameters, 0.5, momentum=0.9)
    return optimizer, StepLR(optimizer, 2, 0.5)


@pytest.mark.parametrize(
    "given",
    [
        {"optimizer": with_schedule},
        {"optimizer": lambda p: torch.optim.SGD(p, 0.5, momentum=0.9), "scheduler": lambda o: StepLR(o, 2, 0.5)},
    ],
)
def test_own_loader_loss_and_optimiser_equal_a_plain_loop(given, tmp_path):
    loader, loss, plain, network = DataLoader(PAIRS, 8), nn.SmoothL1Loss(), Decoder(), Decoder()
    optimizer, schedule = with_schedule(plain.parameters())
    for y, x in [*loader, *loader]:
        optimizer.zero_grad()
        loss(plain(A, y), x).backward()
        optimizer.step()
        schedule.step()
    logging = {"logger": CSVLogger(tmp_path), "callbacks": [LearningRateMonitor()], "log_every_n_steps": 1}
    run = train(network, loader, 6, A=A, validation=DataLoader(PAIRS, 7), loss=loss, **given, **logging, **QUIET)
    assert torch.allclose(vector(network.parameters()), vector(plain.parameters()), atol=1e-7)
    assert run.log[-1]["validation_loss"] == pytest.approx(loss(plain(A, Y), X).item())
    assert "lr-SGD" in next(tmp_path.rglob("metrics.csv")).read_text()


def test_plateau_scheduler_follows_the_validation():
    given = {
        "optimizer": lambda p: torch.optim.SGD(p, 1e-9),
        "scheduler": lambda o: ReduceLROnPlateau(o, patience=0, eps=0),
    }
    log = train(Decoder(), small_data(steps_per_epoch=1), 3, loss="mse", **given, **QUIET).log
    assert [row["lr"] for row in log] == pytest.approx([1e-9, 1e-9, 1e-10], abs=1e-15)


class Streamed(IterableDataset):
    def __iter__(self):
        return iter(zip(Y, X, strict=True))


@pytest.mark.parametrize(
    "data",
    [PAIRS, Streamed(), TensorDataset(A.expand(24, -1, -1), Y, X), DataLoader([(Y.numpy(), X.numpy())], None)],
    ids=["dataset", "stream", "matrices", "whole batches"],
)
def test_each_form_of_the_same_data_trains_and_scores_alike(data):
    network, wanted = Decoder(), Decoder()
    train(network, data, 2, A=A, **QUIET)
    train(wanted, DataLoader(PAIRS, 24), 2, A=A, **QUIET)
    assert torch.allclose(vector(network.parameters()), vector(wanted.parameters()), atol=1e-4)
    (score,) = evaluate(network, data, {}, A=A).scores
    assert score.nmse_db == pytest.approx(error_db(network, (A, Y, X)), abs=1e-3) and score.nmse_db < 0


def test_ranks_share_out_each_pass_and_a_seed_shuffles_it():
    def seen(loader, rank, ranks, seed=0):
        data = Loaders(loader, A, None).seeded(seed)
        return [row for step in range(6 // ranks) for row in data.batch(step, rank, ranks).y[:, 0].tolist()]

    loader = DataLoader(PAIRS, 4, shuffle=True)
    assert sorted(seen(loader, 0, 2) + seen(loader, 1, 2)) == sorted(Y[:, 0].tolist())
    assert seen(loader, 0, 1) == seen(loader, 0, 1) != seen(loader, 0, 1, seed=1)
    own = [seen(DataLoader(PAIRS, 4, sampler=DistributedSampler(PAIRS, 2, rank)), rank, 2) for rank in (0, 1)]
    assert sorted(own[0] + own[1]) == sorted(Y[:, 0].tolist())


def test_shuffled_run_with_dropout_resumes_exactly_but_not_on_other_data(tmp_path):
    def run(data, steps, **options):
        network, sgd = Decoder(0.2), lambda parameters: torch.optim.SGD(parameters, 0.1, momentum=0.5)
        loader = DataLoader(Subset(data, range(24)), 5, shuffle=True)
        state = torch.get_rng_state()
        train(network, loader, steps, A=A, **{"optimizer": sgd} | options, **QUIET)
        assert torch.equal(state, torch.get_rng_state())
        return vector(network.parameters())

    run(PAIRS, 7, out=tmp_path)
    assert torch.equal(run(PAIRS, 12, out=tmp_path, resume=True), run(PAIRS, 12))
    with pytest.raises(ValueError, match="other data"):
        run(TensorDataset(Y.flip(0), X.flip(0)), 14, out=tmp_path, resume=True)
    with pytest.raises(ValueError, match="optimizer=SGD"):
        run(PAIRS, 14, out=tmp_path, resume=True, optimizer=torch.optim.Adam)


def test_best_weights_of_any_module_are_stored(tmp_path):
    def spoil(trainer, module, *_):
        if trainer.global_step == 4:
            module.network.steps[1].bias.data += 5

    network, options = Decoder(), {"out": tmp_path, "callbacks": [LambdaCallback(on_train_batch_end=spoil)]}
    assert train(network, small_data(steps_per_epoch=2), 4, **options, **QUIET).best_step == 2
    assert torch.equal(torchcs.load_network(tmp_path, into=Decoder())(A, Y), network(A, Y))
    last = RecoveryModule.load_from_checkpoint(tmp_path / "last.ckpt", network=Decoder())
    assert (last(A, Y) - network(A, Y)).min() > 4

    other = Decoder()
    other.steps[1].bias = nn.Parameter(torch.zeros(3))
    with pytest.raises(ValueError, match=r"do not fit this Decoder.*bias"):
        torchcs.load_network(tmp_path, into=other)
    assert not vector(other.parameters()).any()


def test_network_that_was_changed_after_it_was_made_is_stored_without_its_name(tmp_path):
    def changed():
        network = torchcs.make_unrolled("admm-mcp", 2)
        network.layers[0].penalty = torchcs.penalties.L1()
        return network

    train(network := changed(), small_data(), 2, out=tmp_path, **QUIET)
    assert torch.equal(torchcs.load_network(tmp_path, into=changed())(A, Y), network(A, Y))
    with pytest.raises(ValueError, match="into"):
        torchcs.load_network(tmp_path)


def test_gradient_that_keeps_being_nan_is_named():
    class Root(nn.Module):
        def __init__(self):
            super().__init__()
            self.curvature = nn.Parameter(torch.tensor(1.0))

        def shrink(self, v, t):
            return torch.where(v.abs() > t, v.sgn() * (v * v - self.curvature * t**2).sqrt(), 0)

    with pytest.warns(UserWarning, match=r"gradient of .*curvature.* in 3 of 3 steps"):
        train(torchcs.Unrolled(layers.ADMM(Root(), learn=True), 2), small_data(), 3, **QUIET)

    network, steps = Decoder(), iter(range(9))
    network.steps[1].bias.register_hook(lambda gradient: gradient * (math.nan if next(steps) == 1 else 1))
    with warnings.catch_warnings(action="error"):
        train(network, small_data(), 4, **QUIET)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_sure_estimates_the_error_in_fresh_measurements(dtype):
    generator, matrix = torch.Generator().manual_seed(0), operators.Dense(A.to(dtype))
    clean = matrix(X.to(dtype)).repeat(400, 1)
    y, fresh = clean + 0.3 * torch.randn(2, *clean.shape, dtype=dtype, generator=generator)

    def ridge(A, y):
        return A.regress(y, 0.5)

    wanted = (matrix(ridge(matrix, y)) - fresh).abs().square().mean()
    assert sure(ridge, matrix, y, 0.3, generator)[0].mean().item() == pytest.approx(wanted.item(), rel=0.02)


@pytest.mark.parametrize("matrix", [operators.Dense(A), operators.DCT(20, torch.arange(12))], ids=["dense", "DCT"])
def test_splitting_scores_only_what_the_network_was_not_shown(matrix):
    y, shown = matrix(X), []

    def least_norm(A, y):
        shown.append(y[0] != 0)
        return A.pinv(y)

    errors, _ = splitting(least_norm, matrix, y, torch.Generator().manual_seed(0))
    rows, kept = matrix.to_dense(), shown[0]
    predicted = y[:, kept] @ torch.linalg.pinv(rows[kept]).T @ rows[~kept].T
    assert kept.sum() == 11 and torch.allclose(errors, (predicted - y[:, ~kept]).square().sum(-1) / 12, atol=1e-6)


@pytest.mark.parametrize("loss", ["splitting", "sure"])
def test_measurements_alone_train_a_network(loss):
    problem = Problem(m=40, n=60, sparsity=4, snr_db=30)
    matrix, x, y, _ = problem.draw(300)
    network = torchcs.make_unrolled("admm-mcp", 3)
    before = error_db(network, (matrix, y, x))
    loader, validation = DataLoader(TensorDataset(y[:200]), 50), TensorDataset(y[200:])
    log = train(network, loader, 25, A=matrix, validation=validation, loss=loss, lr=0.08, **QUIET).log
    assert error_db(network, (matrix, y, x)) < before - 3 and log[-1]["validation_db"] is None


@pytest.mark.parametrize("is_complex", [False, True])
def test_learned_matrix_keeps_its_power_and_beats_the_fixed_one(is_complex, tmp_path):
    x = Problem(n=4, sparsity=2, complex=is_complex).draw(200).x
    data = small_data(A=A[:6], x=nn.functional.pad(x, (0, 16)))  # only four columns are ever used
    network, fixed = (torchcs.make_unrolled("ista", 2) for _ in range(2))
    train(fixed, data, 20, lr=0.1, **QUIET)
    matrix = train(network, data, 20, lr=0.1, learn_matrix=True, out=tmp_path, **QUIET).matrix
    assert torch.isclose(matrix.norm(), data.A.to_dense().norm())
    assert torch.equal(torchcs.files.read_array(tmp_path / "matrix.npy"), matrix)
    assert evaluate(network, data, {}, A=matrix).scores[0].nmse_db < error_db(fixed, data.test) - 3
    assert matrix[:, :4].norm() > 1.3 * A[:6, :4].norm()
    module = RecoveryModule.load_from_checkpoint(tmp_path / "last.ckpt")
    assert torch.allclose(module.sampling_matrix(), matrix) and module.lr == 0.1


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (PAIRS, {}, "Give it as A"),
        (TensorDataset(X, Y), {"A": A}, r"y of shape \(batch, 12\), and after it x"),
        (TensorDataset(Y), {"A": A}, "needs the true x"),
        (DataLoader(PAIRS, 30, drop_last=True), {"A": A}, "holds no batch"),
        (PAIRS, {"A": A, "patience": 2}, "Give validation"),
        (PROBLEM, {"validation": PAIRS}, "makes its own"),
        (PROBLEM, {"loss": "sure", "learn_matrix": True}, "a loss on the true x"),
    ],
)
def test_mistakes_are_explained(data, options, message):
    with pytest.raises(ValueError, match=message):
        train(Decoder(), data, 2, **options, **QUIET)
