"""The network named ``vamp``, whose prior and noise are learned from training signals and not from one y alone."""

import torch
from torch import Tensor, nn

from torchcs.algorithms.bayesian.priors import Posterior, Prior, ScaleMixture
from torchcs.algorithms.bayesian.vamp.layer import VAMP, VAMPState, posterior_at
from torchcs.base.parameters import Bounded
from torchcs.operators import Operator


class TrainedMixture(ScaleMixture):
    """A spike and two zero-mean Gaussians, whose shape is trained. EM fits only their common weight and power.

    One signal has too few non-zeros to tell the shape of their distribution. ``share`` is the weight of the narrow
    Gaussian among the two, and ``narrowness`` its variance over the other's.
    """

    def __init__(self) -> None:
        super().__init__()
        self.share, self.narrowness = Bounded(0.3, high=1.0), Bounded(0.3, high=1.0)

    def start(self, energy: Tensor, density: Tensor, unit: Tensor) -> Tensor:
        share, narrowness = self.share(energy), self.narrowness(energy)
        wide, zero = energy / (1 - share + share * narrowness), 0 * energy
        rows = [1 - density, share * density, (1 - share) * density], [zero] * 3, [zero, narrowness * wide, wide]
        return torch.stack([torch.cat(row, -1) for row in rows], 1)

    learned = Prior.learned

    def forward(self, r: Tensor, variance: Tensor, mixture: Tensor) -> Posterior:
        posterior = super().forward(r, variance, mixture)
        weights, _, variances = posterior.mixture.unbind(1)
        active = weights[:, 1:].sum(-1, keepdim=True)
        energy = (weights * variances).sum(-1, keepdim=True) / active
        return posterior._replace(mixture=self.start(energy, active / weights.sum(-1, keepdim=True), variance))


class TypicalNoise(nn.Module):
    """Moves an estimate of the noise's variance toward the training signals' own.

    ``noise`` is their noise's standard deviation over the size of y, and ``confidence`` the share of the way that the
    logarithm goes. One y has too few measurements to tell its noise well.
    """

    def __init__(self) -> None:
        super().__init__()
        self.noise, self.confidence = Bounded(0.03), Bounded(0.9, high=1.0)  # it starts at 30 dB

    def forward(self, estimate: Tensor) -> Tensor:
        return estimate * (self.noise(estimate) ** 2 / estimate) ** self.confidence(estimate)


class TrainedVAMP(VAMP):
    """`VAMP` with a trained prior and noise level, which all layers share, and a damping of its own.

    With the noise known that well, the linear step's τ is more accurate than EM's, so τ is not estimated again.
    """

    def __init__(self, prior: TrainedMixture, typical: TypicalNoise, damping: float) -> None:
        super().__init__(prior, damping=damping)
        self.typical = typical

    def forward(self, state: VAMPState, A: Operator) -> VAMPState:
        return super().forward(state._replace(noise=self.typical(state.noise)), A)

    def posterior(self, r: Tensor, tau: Tensor, mixture: Tensor, floor: Tensor) -> Posterior:
        return posterior_at(self.prior, r, tau + floor, mixture)
