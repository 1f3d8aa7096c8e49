"""Computed tomography from few angles, which lowers the dose."""

import matplotlib.pyplot as plt
import torch

import torchcs
from torchcs.imaging import shepp_logan
from torchcs.operators import Radon

SIDE, ANGLES = 128, 35
torch.manual_seed(0)

phantom = shepp_logan(SIDE).flatten()
# A fan whose axis of rotation is two pixels off centre. Leave out source_distance for parallel beams.
A = Radon((SIDE, SIDE), torch.arange(ANGLES) * 360 / ANGLES, offset=2.0, source_distance=2 * SIDE)
sinogram = A(phantom)  # with your own data, flatten an array of shape (detectors, angles)
sinogram += 0.005 * sinogram.mean() * torch.randn_like(sinogram)

result = torchcs.recover(A, sinogram, "tv", shape=(SIDE, SIDE), nonnegative=True)
classical = A.filtered_backprojection(sinogram)
error, classical_error = ((x - phantom).norm() / phantom.norm() for x in (result.x, classical))
print(f"The relative error is {error:.1%}, against {classical_error:.1%} for filtered backprojection.")

pictures = {
    "Phantom": phantom,
    f"Filtered backprojection: {classical_error:.0%}": classical,
    f"Total variation: {error:.1%}": result.x,
}
figure, panels = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
for axes, (title, picture) in zip(panels, pictures.items(), strict=True):
    axes.imshow(picture.view(SIDE, SIDE).numpy(), cmap="gray", vmin=0, vmax=0.6)
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("few_view_ct.png")
