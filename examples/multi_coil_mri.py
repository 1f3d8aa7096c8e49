"""MRI four times as fast: four coils, and a quarter of the lines of k-space or as many spokes."""

import matplotlib.pyplot as plt
import torch

import torchcs
from torchcs.imaging import mri_slice
from torchcs.operators import MRI, NonuniformFFT

SIDE = 256
torch.manual_seed(0)
head = torch.nn.functional.adaptive_avg_pool2d(mri_slice()[None], SIDE).flatten()

# Each coil sees its own corner best. A scanner's maps come from a calibration, such as ESPIRiT.
pixels = torch.complex(*torch.meshgrid(torch.linspace(-1, 1, SIDE), torch.linspace(-1, 1, SIDE), indexing="xy"))
corners = 0.8 * torch.tensor([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])[:, None, None]
sensitivities = torch.exp(-((pixels - corners).abs() ** 2) / 1.5 + 1j * (pixels * corners.conj()).imag)
sensitivities /= sensitivities.norm(dim=0)

# Keep the low frequencies, and other lines at random. The zero frequency is in the middle, as scanners have it.
frequencies = (torch.arange(SIDE) - SIDE // 2) / SIDE
mask = torch.zeros(SIDE, SIDE, dtype=torch.bool)
mask[(torch.rand(SIDE) * (frequencies.abs() > 0.04) * (0.1 + frequencies.abs())).argsort()[: SIDE // 4]] = True
lines = MRI(mask, sensitivities, centred=True)
samples = lines(head)  # with your own data, kspace[:, mask].flatten()
samples += 0.003 * torch.randn_like(samples)
from_lines = torchcs.recover(lines, samples, "tv", shape=(SIDE, SIDE)).x
zero_filled = lines.adjoint(samples)

# Spokes need the extra `nufft`. Their points are in cycles for each pixel, and tv needs no density compensation.
angles = torch.pi * torch.arange(SIDE // 4) / (SIDE // 4)
points = frequencies[:, None] * torch.stack([angles.cos(), angles.sin()], 1)[:, None]
spokes = NonuniformFFT(points, (SIDE, SIDE), sensitivities)
samples = spokes(head)  # with your own data, flatten an array of shape (coils, spokes, samples)
samples += 0.003 * torch.randn_like(samples)
from_spokes = torchcs.recover(spokes, samples, "tv", shape=(SIDE, SIDE)).x

pictures = {"Lines, zero-filled": zero_filled, "Lines, tv": from_lines, "Spokes, tv": from_spokes}
figure, panels = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
for axes, (title, picture) in zip(panels, pictures.items(), strict=True):
    error = (picture - head).norm() / head.norm()
    print(f"{title}: the relative error is {error:.1%}.")
    axes.imshow(picture.abs().view(SIDE, SIDE).numpy(), cmap="gray", vmin=0, vmax=1)
    axes.set(title=f"{title}: {error:.1%}", xticks=[], yticks=[])
figure.savefig("multi_coil_mri.png")
