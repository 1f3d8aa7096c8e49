import pytest
import torch

import torchcs
from torchcs.layers import ProximalGradient
from torchcs.penalties import L1
from torchcs.testing import PROMISES, check_promise, check_promises
from torchcs.testing.exemptions import EXEMPT, FIXED_AMPLITUDES
from torchcs.testing.subject import Subject

SOLVERS = [name for name, method in torchcs.methods().items() if method.options]


def distinct_layers():
    """Compiling takes seconds, so a layer that several methods run is compiled once."""
    layers = {}
    for name in SOLVERS:
        for layer in [] if "compiles" in EXEMPT.get(name, {}) else Subject(name, False, torch.device("cpu")).layers():
            layers.setdefault(
                tuple(map(type, layer.modules())), pytest.param(layer, id=f"{name}-{type(layer).__name__}")
            )
    return list(layers.values())


@pytest.mark.compiles
@pytest.mark.parametrize("layer", distinct_layers())
def test_layer_compiles(layer):
    check_promise("compiles", layer)


@pytest.mark.parametrize("promise", [promise for promise in PROMISES if promise != "compiles"])
@pytest.mark.parametrize("name", SOLVERS)
def test_method_keeps_promise(name, promise):
    if reason := EXEMPT.get(name, {}).get(promise):
        pytest.skip(reason)
    check_promise(promise, name, fixed_amplitudes=name in FIXED_AMPLITUDES)


class Corrected(ProximalGradient):
    """ISTA, with a small linear map of each entry or of the whole step."""

    def __init__(self, size):
        super().__init__(L1(), accelerate=True)
        self.linear = torch.nn.Linear(size, size, bias=False)
        torch.nn.init.constant_(self.linear.weight, 0.01 / size)

    def forward(self, state, A):
        after = super().forward(state, A)
        step = (after.x - state.x).unflatten(-1, (-1, self.linear.in_features))
        return after._replace(x=after.x + self.linear(step).flatten(-2))


@pytest.mark.parametrize("size", [1, 40])
def test_a_layer_with_a_linear_module_keeps_the_promises(size):
    check_promises(Corrected(size), exempt={"compiles": "it takes seconds"})
