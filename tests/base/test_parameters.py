import math

import torch

from torchcs import make_unrolled
from torchcs.base.parameters import Bounded, evaluated_together, make_learnable
from torchcs.operators import Dense
from torchcs.testing.subject import easy_problem

LIKE = torch.ones(1, dtype=torch.float64)


def test_values_worked_out_together_follow_their_formulas():
    ranges = [(2.0, 0, math.inf), (3.0, 0, math.inf), (1.5, 1, math.inf), (0.2, 0, 1), (-1.0, -math.inf, math.inf)]
    values = torch.nn.ModuleList(Bounded(*terms) for terms in ranges)
    make_learnable(values, True)
    for raw in values.parameters():
        raw.data.fill_(math.log(2))
    with evaluated_together(values, LIKE):
        with torch.no_grad():
            values[0].mapped(torch.square, LIKE)
        found = torch.stack([value.mapped(torch.square, LIKE) for value in values])
    wanted = torch.tensor([4, 6, 2, 1 / 3, math.log(2) - 1])
    torch.testing.assert_close(found.float(), wanted.square())
    slopes = torch.stack(torch.autograd.grad(found.sum(), list(values.parameters())))
    torch.testing.assert_close(slopes, 2 * wanted * torch.tensor([4, 6, 1, 2 / 9, 1]))


def test_a_network_follows_its_parameters_from_call_to_call():
    (A, _, y), net = easy_problem(torch.float32), make_unrolled("fista", 3)
    with torch.inference_mode():
        before = net(A, y)
    net.layers[2].lam_gain.raw.data.fill_(1)
    state = net.layers[0].start(Dense(A), y)
    for layer in net.layers:  # by hand, each value is worked out when it is asked for
        state = layer(state, Dense(A))
    assert not torch.allclose(state.x, before)
    torch.testing.assert_close(net(A, y), state.x)


def test_layers_that_do_not_run_get_no_gradient():
    (A, _, y), net = easy_problem(torch.float32), make_unrolled("fista", 3)
    net(A, y, depth=2).sum().backward()
    assert [layer.step.raw.grad is None for layer in net.layers] == [False, False, True]
