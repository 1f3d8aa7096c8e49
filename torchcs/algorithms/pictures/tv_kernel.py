"""The work of `TotalVariation` on the differences of a picture, in one pass over its pixels and not some twenty.

Pictures are ``(batch, channels, height, width)``, and splits ``(batch, 2, channels, height, width)``.
"""

from typing import Any

import numpy as np

from torchcs.core.compiled.backend import kernel

_VECTORISED = {"reassoc", "contract", "arcp", "nsz"}  # all of fastmath that leaves NaN and infinity their meaning


@kernel(fastmath=_VECTORISED, inline="always")
def _row_differences(x: Any, row: int, down: Any, across: Any) -> None:
    here, below = x[row], x[(row + 1) % len(x)]
    for j in range(len(here)):
        down[j] = below[j] - here[j]
    for j in range(len(here) - 1):
        across[j] = here[j + 1] - here[j]
    across[-1] = here[0] - here[-1]


@kernel(fastmath=_VECTORISED)
def pull_back(x: Any, z: Any, dual: Any, rho: Any, from_x: bool, result: Any) -> None:
    """Dᵀ(ρz − p), or Dᵀ(ρ·(z − Dx) − p) if ``from_x``."""
    batch, channels, height, width = x.shape
    differences, pulls = np.zeros((2, width), x.dtype), np.zeros((2, width), x.dtype)
    above, down, across = np.zeros(width, x.dtype), pulls[0], pulls[1]
    for b, c in np.ndindex(batch, channels):
        for step in range(height + 1):  # the last row comes first as well, as the one above the first
            row, weight = (step - 1) % height, rho[b]
            if from_x:
                _row_differences(x[b, c], row, differences[0], differences[1])
            for d in range(2):
                pull, split, difference, force = pulls[d], z[b, d, c, row], differences[d], dual[b, d, c, row]
                for j in range(width):
                    pull[j] = weight * (split[j] - difference[j]) - force[j]
            out = result[b, c, row]
            out[0] = above[0] - down[0] + across[-1] - across[0]
            for j in range(width - 1):
                out[j + 1] = above[j + 1] - down[j + 1] + across[j] - across[j + 1]
            for j in range(width):
                above[j] = down[j]


@kernel(fastmath=_VECTORISED)
def shrink_differences(
    x: Any, z: Any, dual: Any, settings: Any, isotropic: bool, new_z: Any, new_dual: Any, energies: Any
) -> None:
    """The next z and p, and the squared norms that `SplitStep` lists. ``settings`` holds each ρ, threshold and α."""
    batch, channels, height, width = x.shape
    differences, relaxed = np.zeros((2, channels, width), x.dtype), np.zeros((2, channels, width), x.dtype)
    shares, zero = np.zeros((2, width), x.dtype), x.dtype.type(0)
    tiny = x.dtype.type(np.finfo(x.dtype).tiny)
    for b, row in np.ndindex(batch, height):
        rho, threshold, alpha = settings[b, 0], settings[b, 1], settings[b, 2]
        shares[:] = 0
        for c in range(channels):
            _row_differences(x[b, c], row, differences[0, c], differences[1, c])
            for d in range(2):
                v, target, old, force = relaxed[d, c], differences[d, c], z[b, d, c, row], dual[b, d, c, row]
                for j in range(width):
                    v[j] = old[j] + alpha * (target[j] - old[j]) + force[j] / rho
                squares = shares[0 if isotropic else d]
                for j in range(_penalised(d, row, height, width)):
                    squares[j] += v[j] * v[j]
        for d in range(1 if isotropic else 2):
            share = shares[d]
            for j in range(width):
                share[j] = threshold / (max(np.sqrt(share[j]), threshold) + tiny)
        for d, c in np.ndindex(2, channels):
            v, target, old, share = relaxed[d, c], differences[d, c], z[b, d, c, row], shares[0 if isotropic else d]
            split, force, penalised = new_z[b, d, c, row], new_dual[b, d, c, row], _penalised(d, row, height, width)
            primal = moved = size = removed = zero
            for j in range(width):
                u = v[j] * share[j] if j < penalised else zero
                new = v[j] - u
                split[j], force[j] = new, rho * u
                primal += (target[j] - new) * (target[j] - new)
                moved += (new - old[j]) * (new - old[j])
                size += new * new
                removed += u * u
            for index, value in enumerate((primal, moved, size, removed)):
                energies[index, b] += value


@kernel(inline="always")
def _penalised(direction: int, row: int, height: int, width: int) -> int:
    """How many of a row's differences do not wrap around an edge."""
    return width - 1 if direction else width * (row < height - 1)
