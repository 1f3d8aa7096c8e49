"""Denoise a photograph with a dictionary that is learned from its own noisy patches."""

import matplotlib.pyplot as plt
import torch
from torch.nn.functional import fold, unfold

import torchcs
from torchcs.imaging import photograph
from torchcs.metrics import psnr

SIDE, PATCH, ATOMS, STEPS, NOISE_STD = 256, 8, 144, 150, 0.08
torch.manual_seed(0)

clean = photograph(SIDE)[:SIDE, :SIDE]
noisy = clean + NOISE_STD * torch.randn_like(clean)

patches = unfold(noisy[None], PATCH).T  # one row for each position
means = patches.mean(1, keepdim=True)
D = torchcs.learn_dictionary(patches - means, ATOMS, lam=2.5 * NOISE_STD, steps=STEPS)

# Give each patch as few atoms as fit it to within the noise, and average the patches where they overlap.
codes = torchcs.recover(D, patches - means, "omp", noise_std=1.1 * NOISE_STD).x
total, counts = (fold(rows.T, clean.shape, PATCH)[0] for rows in (codes @ D.T + means, torch.ones_like(patches)))
denoised = total / counts
error = (denoised - clean).norm() / clean.norm()
print(f"The PSNR rose from {psnr(noisy, clean):.1f} dB to {psnr(denoised, clean):.1f} dB.")

across = round(ATOMS**0.5)
tiles = torch.nn.functional.pad(0.5 + 1.5 * D.T.view(-1, PATCH, PATCH), (0, 1, 0, 1))
pictures = {
    f"Noisy: {psnr(noisy, clean):.1f} dB": noisy,
    "The atoms": fold(tiles.flatten(1).T, across * (PATCH + 1), PATCH + 1, stride=PATCH + 1)[0],
    f"Denoised: {psnr(denoised, clean):.1f} dB": denoised,
}
figure, panels = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
for axes, (title, picture) in zip(panels, pictures.items(), strict=True):
    axes.imshow(picture.numpy(), cmap="gray", vmin=0, vmax=1)
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("dictionary_denoising.png")
