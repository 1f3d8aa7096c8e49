"""Train from measurements alone, and compare that with training on the true x."""

import argparse

from torch.utils.data import DataLoader, TensorDataset

import torchcs
from torchcs.problems import Problem
from torchcs.training import evaluate, train

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=300)
parser.add_argument("--seeds", type=int, default=3)
options = parser.parse_args()

A, x, y, _ = Problem(m=50, n=100, columns="unit", sparsity=8, snr_db=30).draw(3000)
networks = {"untrained": [torchcs.make_unrolled("admm-mcp", 6)]}
for loss, parts in {"pooled-db": (y, x), "splitting": (y,), "sure": (y,)}.items():
    training, validation = (TensorDataset(*(part[rows] for part in parts)) for rows in (slice(1800), slice(1800, 2000)))
    networks[loss] = [torchcs.make_unrolled("admm-mcp", 6) for _ in range(options.seeds)]
    for seed, network in enumerate(networks[loss]):
        loader = DataLoader(training, batch_size=64, shuffle=True)
        train(network, loader, options.steps, A=A, validation=validation, loss=loss, seed=seed)
print(evaluate(networks, TensorDataset(y[2000:], x[2000:]), {}, A=A))
