"""Take the clicks out of a recording, without being told where they are."""

import matplotlib.pyplot as plt
import torch

import torchcs
from torchcs.operators import Gabor, Identity, Stack

SAMPLES, RATE, NOISE_STD = 4096, 16_000, 0.01
torch.manual_seed(0)

time = torch.arange(SAMPLES) / RATE
chord = torch.zeros(SAMPLES)
for pitch, note in zip((261.6, 329.6, 392.0), chord.unfold(0, SAMPLES // 2, SAMPLES // 4), strict=True):
    tone = sum(torch.sin(2 * torch.pi * pitch * k * time[: len(note)]) / (2 * k) for k in (1, 2))
    note += tone * torch.hann_window(len(note))
clicks = 1.5 * torch.randn(SAMPLES) * (torch.rand(SAMPLES) < 0.03)
recording = chord + clicks + NOISE_STD * torch.randn(SAMPLES)

# The recording is a few short tones plus a few spikes. Put both dictionaries side by side, and keep the tones.
tones = Gabor(SAMPLES, 512)
result = torchcs.recover(Stack(tones, Identity(SAMPLES)), recording, "lasso", lam=2 * NOISE_STD)
restored = tones(result.x[:-SAMPLES]).real
error, before = ((sound - chord).norm() / chord.norm() for sound in (restored, recording))
print(f"The relative error fell from {before:.0%} to {error:.1%}.")

shown = slice(SAMPLES // 2 - 200, SAMPLES // 2 + 200)
figure, axes = plt.subplots(figsize=(9, 3.2), layout="constrained")
axes.plot(1000 * time[shown], recording[shown], color="C1", linewidth=1, label=f"recording: {before:.0%} error")
axes.plot(1000 * time[shown], restored[shown], color="C0", label=f"restored: {error:.1%}")
axes.set(xlabel="time in ms", ylabel="amplitude")
axes.legend()
figure.savefig("declicking.png")
