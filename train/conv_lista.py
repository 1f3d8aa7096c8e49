"""Learn conv-lista's filters on 16×16 pictures, and use them on 64×64 ones."""

import argparse

import torch

import torchcs
from torchcs.operators import FilterBank
from torchcs.problems import Problem
from torchcs.training import RecoveryData, evaluate, train

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=200)
options = parser.parse_args()

filters, problem = torch.randn(4, 5, 5, generator=torch.Generator().manual_seed(0)), Problem(density=0.02, snr_db=30)
small = RecoveryData(problem, A=FilterBank(filters, (16, 16)), batch_size=16, validation_size=32)
networks = {
    "untrained": torchcs.make_unrolled("conv-lista", 8, small.A),
    "fixed filters": torchcs.make_unrolled("conv-lista", 8, small.A, learn=("threshold", "step", "momentum")),
    "learned filters": torchcs.make_unrolled("conv-lista", 8, small.A),
}
for label in ("fixed filters", "learned filters"):
    train(networks[label], small, options.steps)
large = RecoveryData(problem, A=FilterBank(filters, (64, 64)), validation_size=1, test_size=16)
print(evaluate(networks, large, {}))
