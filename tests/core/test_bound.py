"""A network that is bound to its A: as a module, and exported."""

import copy
import pickle

import pytest
import torch

import torchcs
from torchcs import operators
from torchcs.problems import Problem

A, _, Y, _ = Problem(m=24, n=40, sparsity=3, snr_db=40).draw(9, seed=0)
FOR_PICTURES = {"learned", "ista-net-plus", "conv-lista", "pnp", "tv"}
NETWORKS = [name for name, method in torchcs.methods().items() if method.network_options and name not in FOR_PICTURES]
IN_ONNX = ["admm-mcp", "ipp", "fista", "lista", "lista-cp", "lista-cpss", "alista", "hyperlista", "lamp"]
FREE_BATCH = ({0: torch.export.Dim("batch")},)


def trained(name, depth=2, **options):
    net = torchcs.make_unrolled(name, depth, A, **options)
    with torch.no_grad():
        for parameter in net.parameters():
            parameter += 0.1
    return net


class Together(torch.nn.ModuleList):
    """Much of an export's time does not depend on the module's size."""

    def forward(self, y):
        return tuple(net(y) for net in self)


@pytest.mark.parametrize("make", [A.clone, lambda: operators.DCT(40, range(24)), lambda: A.expand(9, -1, -1)])
def test_a_bound_network_has_the_networks_answers_and_gradients(make):
    net = trained("admm-mcp")
    with torch.inference_mode():
        bound = net.bind(make())
    found, wanted = ((x, *torch.autograd.grad(x.sum(), [*net.parameters()])) for x in (bound(Y), net(make(), Y)))
    torch.testing.assert_close(found, wanted)


def test_it_keeps_its_own_A_through_copies_and_casts():
    matrix, net = A.clone(), trained("lista")
    bound, wanted = net.bind(matrix), net(A, Y)
    matrix.zero_()
    for twin in (bound, copy.deepcopy(bound), pickle.loads(pickle.dumps(bound))):
        torch.testing.assert_close(twin(Y), wanted)
    torch.testing.assert_close(bound.double()(Y.double()), net(A.double(), Y.double()))
    assert bound.to("meta")(Y.to("meta")).is_meta


def test_A_is_checked_when_it_is_bound_and_a_bad_signal_spoils_only_itself():
    with pytest.raises(ValueError, match="A has NaN or infinity in row 0"):
        trained("fista").bind(A / 0)
    with pytest.warns(UserWarning, match="made for another A"):
        trained("lamp").bind(A.flip(1))
    bound, y = trained("fista").bind(A), Y.index_fill(0, torch.tensor(0), torch.nan)
    assert bound(y)[0].isnan().all()
    torch.testing.assert_close(bound(y)[1:], bound(Y)[1:])
    with pytest.raises(ValueError, match="A has 24 rows"):
        bound(Y[:, 1:])


def test_a_large_batch_goes_in_tiles_with_each_signals_own_options():
    y, lam = Y.repeat(800, 1), torch.linspace(0.01, 0.1, 7200)
    net, sizes = torchcs.make_unrolled("fista", 2, lam=lam), []
    net.layers[1].register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0].x)))
    torch.testing.assert_close(torch.no_grad()(net)(A, y, history=True), net(A, y, history=True))
    assert sizes == [3600, 3600, 7200]


@pytest.mark.compiles
def test_every_other_network_for_sparse_signals_exports_with_a_free_batch_size():
    nets = [trained(name, 1) for name in NETWORKS if name not in IN_ONNX]
    nets.append(trained("fista", 1, weights=[0.0, *[2.0] * 39]))
    together = Together(net.bind(A) for net in nets)
    program = torch.export.export(together, (Y,), dynamic_shapes=FREE_BATCH).module()
    for y in (Y[:1], Y[:5]):
        torch.testing.assert_close(program(y), tuple(net(A, y) for net in nets))


@pytest.mark.compiles
def test_a_joint_network_exports_with_any_number_of_groups():
    net, y = trained("fista", 1, joint=True), Y[:8].view(4, 2, 24)
    program = torch.export.export(net.bind(A), (y,), dynamic_shapes=FREE_BATCH).module()
    torch.testing.assert_close(program(y[:3]), net(A, y[:3]))


@pytest.mark.compiles
def test_a_network_also_exports_with_A_as_an_input():
    net = trained("lista")
    program = torch.export.export(net, (A, Y), dynamic_shapes=(None, *FREE_BATCH)).module()
    torch.testing.assert_close(program(A, Y[:5]), net(A, Y[:5]))


@pytest.mark.compiles
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_onnx_runtime_gives_the_same_answers(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    nets = [trained(name, 2 if name in ("admm-mcp", "lista") else 1) for name in IN_ONNX]  # each layer takes its time
    program = torch.export.export(Together(net.bind(A) for net in nets).eval(), (Y,), dynamic_shapes=FREE_BATCH)
    torch.onnx.export(program, f=tmp_path / "networks.onnx", optimize=False, verbose=False)
    session = runtime.InferenceSession(tmp_path / "networks.onnx")
    for y in (Y[:1], Y[:5]):
        found = dict(zip(IN_ONNX, map(torch.from_numpy, session.run(None, {"y": y.numpy()})), strict=True))
        torch.testing.assert_close(found, {name: net(A, y) for name, net in zip(IN_ONNX, nets, strict=True)})
