"""Race the instruments and dictionary learning against SigPy and SPAMS, in CPU seconds on one thread.

python benchmarks/instruments.py [nufft dictionary masked-omp sense]
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import sigpy.mri
import spams
import torch
from skimage import data
from timing import digits, hardware

import torchcs
from torchcs import operators
from torchcs.imaging import mri_slice


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least CPU seconds of some calls, and the last one's answer."""
    seconds = []
    for _ in range(repeats):
        start, answer = time.process_time(), work()
        seconds.append(time.process_time() - start)
    return min(seconds), answer


def distance(estimate: Any, truth: Any) -> float:
    return float(np.linalg.norm(np.ravel(estimate) - np.ravel(truth)) / np.linalg.norm(np.ravel(truth)))


def scan(side: int, coils: int) -> tuple[np.ndarray, np.ndarray]:
    """A head, and birdcage coils."""
    head = torch.nn.functional.adaptive_avg_pool2d(mri_slice()[None], side)[0].numpy().astype(np.complex64)
    return head, sigpy.mri.birdcage_maps((coils, side, side), dtype=np.complex64)


def patches(count: int) -> np.ndarray:
    """Random 8×8 patches of two photographs, with zero mean and unit norm."""
    windows = (np.lib.stride_tricks.sliding_window_view(load() / 255, (8, 8)) for load in (data.camera, data.coins))
    rows = np.random.default_rng(0).permutation(np.concatenate([part[::2, ::2].reshape(-1, 64) for part in windows]))
    rows = rows[rows.std(1) > 0][:count]
    rows = rows - rows.mean(1, keepdims=True)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def nufft() -> None:
    """A product and its adjoint for 256×256, eight coils and 100 spokes of 512 samples."""
    (head, maps), points = scan(256, 8), sigpy.mri.radial((100, 512, 2), (256, 256), dtype=np.float32)
    ours, theirs = operators.NonuniformFFT(points / 256, head.shape, maps), sigpy.mri.linop.Sense(maps, points)
    exact = operators.NonuniformFFT(points / 256, head.shape, maps, tol=1e-12)(head.ravel().astype(complex))
    for name, A, adjoint, x in (("torchcs", ours, ours.adjoint, head.ravel()), ("SigPy", theirs, theirs.H, head)):
        seconds, _ = timed(lambda A=A, adjoint=adjoint, x=x: adjoint(A(x)), 4)
        print(f"| {name} | {digits(seconds)} s | error {distance(A(x), exact):.0e} |")


def dictionary() -> None:
    """256 atoms from 50,000 patches in batches of 512, with λ = 0.15. The objective is that of 5,000 other patches."""
    test, train = np.split(patches(55_000), [5000])

    def show(name: str, learn: Callable[[], np.ndarray]) -> None:
        seconds, D = timed(learn)
        x = torchcs.recover(D, test, "lasso", lam=0.15).x
        objective = (((x @ D.T - test) ** 2).sum() / 2 + 0.15 * abs(x).sum()) / len(test)
        print(f"| {name} | {digits(seconds)} s | {objective:.4f} |")

    torchcs.learn_dictionary(train, 256, steps=2)  # loads the kernel
    options = {"K": 256, "lambda1": 0.15, "batchsize": 512, "numThreads": 1, "verbose": False}
    for steps in (100, 500):
        show(f"torchcs, {steps} steps", lambda steps=steps: torchcs.learn_dictionary(train, 256, lam=0.15, steps=steps))
    for steps in (100, 1000):
        show(f"SPAMS, {steps} steps", lambda steps=steps: spams.trainDL(train.T, iter=steps, **options))


def masked_omp() -> None:
    """Eight of 256 atoms for each of 20,000 patches, from a random half of each patch's pixels."""
    y = patches(20_000)
    D, observed = torchcs.learn_dictionary(y, 256, steps=20), np.random.default_rng(0).random(y.shape) < 0.5
    columns = np.asfortranarray(D)
    for name, code in {
        "torchcs": lambda: torchcs.recover(D, y, "omp", sparsity=8, observed=observed).x,
        "SPAMS": lambda: spams.ompMask((y * observed).T, columns, observed.T, L=8, numThreads=1).T,
    }.items():
        seconds, x = timed(code, 2)
        print(f"| {name} | {digits(seconds)} s | misfit {distance((x @ D.T) * observed, y * observed):.4f} |")


def sense() -> None:
    """The Lasso in Daubechies wavelets for 128×128, eight coils and a third of the lines."""
    (head, maps), random = scan(128, 8), np.random.default_rng(0)
    mask = np.tile((random.random((128, 1)) < 0.27) | (abs(np.arange(128)[:, None] - 64) < 6), 128)
    mri = operators.MRI(mask, maps, centred=True)
    A, y = operators.Compose(mri, operators.Daubechies(head.shape)), mri(head.ravel())
    y += 0.005 * random.standard_normal(2 * len(y), np.float32).view(np.complex64)
    for method in ("lasso", "fista"):
        seconds, result = timed(lambda method=method: torchcs.recover(A, y, method, lam=0.005))
        objective = np.linalg.norm(A(result.x) - y) ** 2 / 2 + 0.005 * abs(result.x).sum()
        print(f"| {method} | {digits(seconds)} s | {objective:.6f} | converged: {result.converged} |")


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(hardware("cpu"))
    races = {"nufft": nufft, "dictionary": dictionary, "masked-omp": masked_omp, "sense": sense}
    for name in sys.argv[1:] or races:
        print(f"\n{races[name].__doc__}")
        races[name]()
