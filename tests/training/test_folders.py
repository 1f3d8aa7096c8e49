"""Training never destroys a file."""

from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback

import torchcs
from torchcs.cli import main
from torchcs.problems import Problem
from torchcs.training import RecoveryData, train

A, X, Y, _ = Problem(m=8, n=12, sparsity=2, snr_db=30).draw(60)
CONFIG = """network: {method: ista, depth: 2}
data: {problem: {m: 8, n: 12, sparsity: 2}, batch_size: 4, validation_size: 4, test_size: 4}
trainer: {max_steps: 1}
baselines: {}
"""


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(A=A, x=X, y=Y, **options):
    data = RecoveryData(A=A, x=x, y=y, batch_size=2)
    return train(torchcs.make_unrolled("ista", 2), data, 1, out="run", progress=False, **options)


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.parametrize("name", ["network.pt", "metrics.csv", "last.ckpt", "matrix.npy", "layers.png"])
def test_file_of_somebody_else_stops_the_run_even_a_fresh_one(name, capsys):
    Path("run").mkdir()
    Path("run", name).write_text("mine")
    Path("t.yaml").write_text(CONFIG + "model: {learn_matrix: true}")
    assert main(["train", "t.yaml", "--out=run", "--fresh"]) == 2 and name in capsys.readouterr().err
    assert contents("run") == {name: b"mine"}


def test_network_without_a_checkpoint_is_kept():
    torchcs.save_network(torchcs.make_unrolled("fista", 3), "run/network.pt")
    with pytest.raises(FileExistsError, match=r"network\.pt"):
        run(resume=True)
    assert torchcs.load_network("run").depth == 3


def test_fresh_run_removes_the_earlier_one_and_keeps_the_users_config():
    run(learn_matrix=True)
    Path("run/config.yaml").write_text(CONFIG)
    assert main(["train", "run/config.yaml", "--out=run", "--fresh", "--quiet"]) == 0
    assert "matrix.npy" not in contents("run") and Path("run/config.yaml").read_text() == CONFIG


def test_folder_in_use_is_refused():
    def second(*_):
        with pytest.raises(FileExistsError, match="in use"):
            run(resume=True)

    assert run(callbacks=[LambdaCallback(on_train_start=second)]).steps == 1


def test_run_does_not_resume_on_permuted_data():
    run()
    order = torch.arange(60)
    order[[10, 20]] = order[[20, 10]]
    for given in ({"x": X.flip(1)}, {"A": A.flip(1)}, {"A": A.flip(0), "y": Y.flip(1)}, {"y": Y[order]}):
        with pytest.raises(ValueError, match="other data"):
            run(resume=True, **given)
    assert run(y=Y * (1 + 2e-7), resume=True).steps == 1
