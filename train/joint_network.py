"""A joint network for complex snapshots that share their support, beside one that takes each snapshot alone."""

import argparse

import torchcs
from torchcs.problems import Problem
from torchcs.training import RecoveryData, evaluate, train

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=200)
options = parser.parse_args()

problem = Problem(m=24, n=80, sparsity=(6, 10), snr_db=20, snapshots=8, complex=True)
data = RecoveryData(problem, batch_size=16, validation_size=32, test_size=128)  # y is (batch, 8, 24)
networks = {
    "joint, untrained": torchcs.make_unrolled("admm-mcp", 8, joint=True),
    "joint": torchcs.make_unrolled("admm-mcp", 8, joint=True),
    "each snapshot alone": torchcs.make_unrolled("admm-mcp", 8),
}
for label in ("joint", "each snapshot alone"):
    train(networks[label], data, options.steps)
print(evaluate(networks, data, {}))
