"""Networks of 16 layers, beside LISTA-CP as one would write it by hand with the same weights."""

import functools
from collections.abc import Callable

import torch
from timing import Timing, clock, digits
from torch import Tensor, nn

import torchcs
from torchcs.operators import Dense
from torchcs.problems import Problem

DEPTH, STEPS, BATCH, RATE = 16, 100, 128, 0.03
SHORTEST = 0.05  # seconds; a quicker call is timed in a loop


class ByHand(nn.Module):
    """x = soft(x + Wₖᴴ(y − Ax), θₖ·scale), with nothing checked and nothing bounded."""

    def __init__(self, net: torchcs.Unrolled, A: Tensor) -> None:
        super().__init__()
        matrices = [(layer.weights.raw * layer.weights.unit).detach() for layer in net.layers]
        steps = [layer.step.value for layer in net.layers]
        self.weights = nn.ParameterList(step * matrix for step, matrix in zip(steps, matrices, strict=True))
        self.thresholds = nn.Parameter(A.new_tensor([layer.threshold.value / steps[0] for layer in net.layers]))
        self.A = A

    def forward(self, y: Tensor) -> Tensor:
        first = y @ self.weights[0]
        x, scale = torch.zeros_like(first), first.square().mean(-1, keepdim=True).sqrt()
        for index, (weights, threshold) in enumerate(zip(self.weights, self.thresholds, strict=True)):
            v = x + (y - x @ self.A.T) @ weights if index else first
            x = v.sign() * (v.abs() - threshold * scale).relu()
        return x


def loss(estimate: Tensor, x: Tensor) -> Tensor:
    return (estimate - x).square().sum().log()


def trained(name: str, problem: Problem, A: Dense) -> torchcs.Unrolled:
    net = torchcs.make_unrolled(name, DEPTH, A).to(A.device)
    optimizer = torch.optim.Adam(net.parameters(), RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for step in range(STEPS):
        x, y = (part.to(A.device) for part in problem.draw(BATCH, seed=1 + step, A=A.matrix.cpu())[1:3])
        optimizer.zero_grad()
        loss(net(A, y), x).backward()
        nn.utils.clip_grad_norm_(net.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    return net


def works(module: nn.Module, call: Callable[[Tensor], Tensor], x: Tensor, y: Tensor) -> list[Callable[[], object]]:
    """One signal, all of them, and a training step that leaves the weights where they are."""
    optimizer, infer = torch.optim.Adam(module.parameters(), 0.0), torch.no_grad()(call)

    def step() -> None:
        optimizer.zero_grad()
        loss(call(y[:BATCH]), x[:BATCH]).backward()
        optimizer.step()

    return [lambda: infer(y[:1]), lambda: infer(y), step]


def seconds(work: Callable[[], object]) -> float:
    runs: list[float] = []
    while sum(runs) < SHORTEST:
        runs.append(clock(work)[0])
    return Timing.of(runs).median


def network_race(device: str, repeats: int) -> list[list[str]]:
    """A table with its header. The times are medians, and the operator's factors are reused."""
    table = [["A", "16 layers of", "one signal, ms", "1,000 signals, ms", "training step, ms", "median error"]]
    for m, n in ((250, 500), (50, 100)):
        problem = Problem(m=m, n=n, columns="unit", snr_db=40)
        matrix, x, y = (part.to(device) for part in problem.draw(1000, seed=0)[:3])
        A = Dense(matrix)
        nets = {name: trained(name, problem, A) for name in ("admm-mcp", "lista-cp")}
        calls = {name: (net, functools.partial(net, A)) for name, net in nets.items()}
        calls["lista-cp by hand"] = (ByHand(nets["lista-cp"], matrix),) * 2
        jobs = [work for module, call in calls.values() for work in works(module, call, x, y)]
        rounds = [[seconds(work) for work in jobs] for _ in range(repeats)]  # in turn, so that drift touches all alike
        for index, (name, times) in enumerate(
            zip(calls, torch.tensor(rounds).median(0).values.view(-1, 3), strict=True)
        ):
            error = 20 * ((calls[name][1](y).detach() - x).norm(dim=-1) / x.norm(dim=-1)).nanmedian().log10()
            table.append(["" if index else f"{m}×{n}", name, *map(digits, (1e3 * times).tolist()), f"{error:.1f} dB"])
    return table
