import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from lightning.pytorch.accelerators import MPSAccelerator
from torch.nn.utils import parameters_to_vector as vector

import torchcs
from torchcs.cli import main
from torchcs.experiments import compare
from torchcs.files import shipped_configs
from torchcs.problems import Problem
from torchcs.training import RecoveryData, RecoveryModule, train

SAMPLES = Path(__file__).parents[1] / "samples"
CONFIG = str(SAMPLES / "train-config-v1.yaml")
COMMAND = [sys.executable, "-m", "torchcs", "train", CONFIG, "--out=run", "--quiet"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sample_run():
    """The network and the data of the sample config."""
    problem = Problem(m=8, n=12, sparsity=2, noise_std=0.01)
    data = RecoveryData(problem, batch_size=8, steps_per_epoch=3, validation_size=8, test_size=8)
    return torchcs.make_unrolled("admm-mcp", 2, learn=["lam", "rho"]), data


def weights(path):
    return vector(torchcs.load_network(path).parameters())


def test_run_on_own_files_writes_all_and_its_config_repeats_it(capsys):
    A, x, y, _ = Problem(m=8, n=12, sparsity=2, snr_db=30).draw(30)
    Path("study").mkdir()
    np.savez("study/data.npz", A=A, x=x, y=y)
    Path("study/mine.yaml").write_text(
        "network: {method: lamp, depth: 2}\nbaselines: {omp: }\n"
        "data: {A: 'data.npz:A', x: 'data.npz:x', y: 'data.npz:y'}"
    )
    assert main(["train", "study/mine.yaml", "--trainer.max_steps", "3", "--network.options.tied=true"]) == 0
    assert "omp, converged" in capsys.readouterr().out and torchcs.load_network("runs/mine").tied
    names = ["comparison.csv", "config.yaml", "last.ckpt", "layers.png", "metrics.csv", "network.pt", "parameters.png"]
    assert sorted(path.name for path in Path("runs/mine").iterdir()) == names

    assert main(["train", "runs/mine/config.yaml", "--model.lr=0.01"]) == 2
    assert "lr=0.03, not 0.01" in capsys.readouterr().err
    first = weights("runs/mine")
    assert main(["train", "runs/mine/config.yaml", "--fresh"]) == 0
    assert "Resuming" not in capsys.readouterr().err and torch.equal(weights("runs/mine"), first)


def test_every_network_ships_a_config_that_builds():
    configs = shipped_configs("train")
    networks = {name for name, method in torchcs.methods().items() if method.network_options}
    assert networks - configs.keys() <= {"tv", "pnp", "conv-lista"}  # a config cannot describe their data
    for name, path in configs.items():
        config = yaml.safe_load(path.read_text())
        if "problem" not in config["data"] or "networks" in config:  # other tests run these
            continue
        problem = Problem(**config["data"].pop("problem"))
        data = RecoveryData(problem, **config["data"] | {"validation_size": 1, "test_size": 1})
        network = torchcs.make_unrolled(config["network"]["method"], 1, data.A, **config["network"].get("options", {}))
        assert name.startswith(RecoveryModule(network, **config.get("model", {})).network.recipe[0])


def test_run_of_version_1_resumes():
    Path("run").mkdir()
    shutil.copy(SAMPLES / "train-run-v1.ckpt", "run/last.ckpt")
    log = train(*sample_run(), 9, lr=0.05, loss="mean-db", out="run", resume=True, progress=False).log
    assert [row["step"] for row in log] == [3, 6, 9]


def test_the_device_is_printed_and_mps_is_never_chosen_unasked(capsys, monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    assert main([*COMMAND[3:], "--trainer.max_steps=1", "--baselines={}"]) == 0
    assert "Training on cpu." in capsys.readouterr().out
    assert main([*COMMAND[3:], "--fresh", "--trainer.max_steps=1", "--trainer.accelerator=cuda", "--device=cpu"]) == 0
    for command in (COMMAND[3:], ["demo"]):
        assert main([*command, "--device=cuda:99"]) == 2
        assert "The device 'cuda:99' cannot be used" in capsys.readouterr().err


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs kill -9")
def test_run_of_version_2_resumes():
    Path("run").mkdir()
    shutil.copy(SAMPLES / "train-run-v2.ckpt", "run/last.ckpt")
    log = train(*sample_run(), 9, learn_matrix=True, seed=1, out="run", resume=True, progress=False).log
    assert [row["step"] for row in log] == [3, 6, 9]


def test_killed_run_resumes_with_nothing_lost():
    with subprocess.Popen([*COMMAND, "--trainer.max_steps=36"]) as process:
        while process.poll() is None and not Path("run/last.ckpt").exists():
            time.sleep(0.005)
        process.kill()
    assert process.returncode == -signal.SIGKILL and not Path("run/network.pt").exists()
    assert main([*COMMAND[3:], "--trainer.max_steps=36"]) == 0
    network, data = sample_run()
    train(network, data, 36, lr=0.05, loss="mean-db", out="whole", progress=False, accelerator="cpu")
    assert torch.equal(weights("run"), vector(network.parameters()))
    assert Path("run/metrics.csv").read_text() == Path("whole/metrics.csv").read_text()


def test_two_processes_grow_the_network_that_one_grows_on_both_their_batches():
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    arguments = ["--trainer.devices=2", "--trainer.strategy=ddp", "--model.layer_steps=2"]
    done = subprocess.run(
        [*COMMAND, *arguments], env=os.environ | loopback, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0 and done.stdout.count("omp, converged") == 1, done.stderr

    network, data = sample_run()
    batch = data.batch
    data.batch = lambda index, *_: batch(index // 2, index % 2, 2)
    train(network, data, 6, lr=0.05, loss="mean-db", layer_steps=2, accumulate_grad_batches=2, progress=False)
    assert weights("run").all() and torch.allclose(weights("run"), vector(network.parameters()), atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Give a config"),
        (["admm-mpc"], "Did you mean 'admm-mcp'"),
        (["later.yaml"], "has version 2"),
        (["misspelt.yaml"], "'max_step'"),
        ([CONFIG, "--network.method=omp"], "no ready network"),
        ([CONFIG, "--data.A=missing.csv"], "missing.csv"),
        ([CONFIG, "--baselines={fitsa: }"], "Did you mean 'fista'"),
        ([CONFIG, "--trainer.max_steps=many"], "trainer.max_steps"),
    ],
)
def test_mistake_gets_one_line_before_any_training(capsys, arguments, message):
    Path("later.yaml").write_text("version: 2")
    Path("misspelt.yaml").write_text("network: {method: ista}\ntrainer: {max_step: 3}")
    assert main(["train", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and len(line) < 400 and not Path("runs").exists()


MINE = """import torch

class Mine(torch.nn.Module):
    def __init__(self, depth, A, gain):
        super().__init__()
        self.depth, self.gain, self.linear = depth, gain, torch.nn.Linear(*A.shape)

    def forward(self, A, y):
        return A.pinv(y) + self.gain * self.linear(y)

def build(depth, A=None, gain=1.0):
    return Mine(depth, A, gain)
"""
STUDY = """networks:
  ../Ours: {method: "mine.py:build", depth: 3, options: {gain: 0.1}, model: {lr: 0.01}}
  ALISTA: {method: alista, depth: 2, trainer: {max_steps: 99}}
seeds: 2
data: {problem: {m: 8, n: 12, sparsity: 2, snr_db: [20, 40]}, batch_size: 4, validation_size: 16, test_size: 4}
baselines: {}
quiet: true
"""


def test_one_command_trains_each_network_for_each_seed_and_compare_takes_them(capsys):
    Path("paper").mkdir()
    Path("paper/mine.py").write_text(MINE)
    Path("paper/study.yaml").write_text(STUDY)
    assert main(["train", "paper/study.yaml", "--trainer.max_steps=2"]) == 0
    assert "±" in capsys.readouterr().out and len(list(Path("runs/study").glob("*/seed-*/network.pt"))) == 4
    assert {"comparison.csv", "table.md", "table.tex", "layers.pdf"} <= {
        path.name for path in Path("runs/study").iterdir()
    }

    data = RecoveryData(Problem(m=8, n=12, sparsity=2, snr_db=(20, 40)), batch_size=4, validation_size=16, test_size=4)
    train(network := torchcs.make_unrolled("alista", 2, data.A), data, 2, seed=1, progress=False)
    assert torch.equal(weights("runs/study/ALISTA/seed-1"), vector(network.parameters()))
    assert not torch.equal(weights("runs/study/ALISTA/seed-0"), vector(network.parameters()))

    first, finished = Path("runs/study/seeds.csv").read_text(), Path("runs/study/ALISTA/seed-0/last.ckpt")
    written = finished.stat().st_mtime_ns
    shutil.rmtree("runs/study/ALISTA/seed-1")
    assert main(["train", "runs/study/config.yaml"]) == 0 and finished.stat().st_mtime_ns == written
    again = Path("runs/study/seeds.csv").read_text()
    assert again.rpartition(",")[0] == first.rpartition(",")[0]  # but for the time of the repeated run

    ours = next(Path("runs/study").glob("Ours*/seed-0"))
    methods = [{"method": "paper/mine.py:build", "checkpoint": ours, "label": "ours"}]
    methods += [{"checkpoint": "runs/study/ALISTA/seed-0/network.pt"}]
    np.savez("test.npz", A=data.A.to_dense(), x=data.test.x, y=data.test.y)
    same = compare(
        methods=methods, files={key: f"test.npz:{key}" for key in "Axy"}, measures="pooled_nmse_db", progress=False
    )
    wanted = [float(line.split(",")[2]) for line in first.splitlines()[1::2]]
    assert [row["value"] for row in same.rows()[::4]] == pytest.approx(wanted, abs=1e-3) and "*" not in str(same)
    with pytest.warns(UserWarning, match="another A"):
        other = str(compare(methods=methods, problem={"m": 8, "n": 12, "sparsity": 2}, trials=2, progress=False))
    assert "ours*" in other and "ALISTA, seed-0*" in other
