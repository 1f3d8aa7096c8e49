"""Learn the measurement matrix together with the network, at the same power as the fixed one."""

import argparse

import torchcs
from torchcs.problems import Problem
from torchcs.training import RecoveryData, evaluate, train

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=300)
options = parser.parse_args()

data = RecoveryData(Problem(m=24, n=60, columns="unit", sparsity=5, snr_db=30), batch_size=64, test_size=2000)
for label, learn_matrix in (("Gaussian matrix", False), ("learned matrix", True)):
    network = torchcs.make_unrolled("admm-mcp", 6)
    matrix = train(network, data, options.steps, learn_matrix=learn_matrix).matrix  # None if it was not learned
    print(evaluate({label: network}, data, {}, A=matrix))
