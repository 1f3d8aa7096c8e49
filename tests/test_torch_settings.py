"""Device names, autocast, TF32 and tensors that change in place."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchcs
from torchcs import operators
from torchcs.base.checks import same_device
from torchcs.base.numerics import full_precision
from torchcs.testing.subject import easy_problem, random

A, X, Y = easy_problem(torch.float32)
BACKENDS = torch.backends


def test_an_index_does_not_make_another_device():
    assert same_device(torch.device("cuda"), torch.device("cuda:0"))
    assert not same_device(torch.device("cuda:1"), torch.device("cuda:0"))
    sampling = operators.DCT(48, range(32), device="cpu:0")
    for operator in (sampling, operators.Compose(sampling, operators.Haar(48)), operators.Dense(A).to("cpu:0")):
        assert operator.to("cpu") is operator
        assert torchcs.recover(operator, Y, "lasso").converged.all()


@pytest.fixture
def settings():
    yield
    torch.set_float32_matmul_precision("highest")
    BACKENDS.fp32_precision = BACKENDS.cuda.matmul.fp32_precision = BACKENDS.mkldnn.matmul.fp32_precision = "none"


@pytest.mark.parametrize("own", ["none", "tf32"])
def test_tf32_is_suspended_and_then_inherits_as_before(settings, own):
    matmul = BACKENDS.cuda.matmul
    BACKENDS.fp32_precision, matmul.fp32_precision = "tf32", own
    with full_precision(torch.device("cuda")):
        assert matmul.fp32_precision == BACKENDS.cudnn.conv.fp32_precision == "ieee"
    assert matmul.fp32_precision == BACKENDS.cudnn.conv.fp32_precision == "tf32"
    BACKENDS.fp32_precision = "none"
    assert matmul.fp32_precision == own


def older_settings():
    return BACKENDS.cudnn.allow_tf32, BACKENDS.cuda.matmul.allow_tf32, torch.get_float32_matmul_precision()


@pytest.mark.parametrize("precision", ["highest", "high", "medium"])
def test_the_older_interface_still_answers_while_tf32_is_suspended(settings, precision):
    torch.set_float32_matmul_precision(precision)
    with full_precision(torch.device("cuda")):
        with BACKENDS.cudnn.flags(enabled=True, allow_tf32=True):
            assert BACKENDS.cudnn.allow_tf32
        assert older_settings() == (False, False, "highest")
    assert older_settings() == (True, precision != "highest", precision)


def test_tf32_stays_suspended_until_the_last_thread_has_finished(settings):
    BACKENDS.cuda.matmul.allow_tf32, entered, left = True, threading.Event(), threading.Event()

    def slower():
        with full_precision(torch.device("cuda")):
            entered.set()
            assert left.wait(60)
            return older_settings()

    with ThreadPoolExecutor(1) as pool:
        with full_precision(torch.device("cuda")):
            seen = pool.submit(slower)
            assert entered.wait(60)
        left.set()
    assert seen.result() == (False, False, "highest")
    assert older_settings() == (True, True, "high")


def test_a_checkpointed_layer_is_recomputed_in_full_precision(settings):
    net, seen = torchcs.make_unrolled("lasso", 2, checkpoint=True), []
    net.layers[0].register_forward_pre_hook(lambda *_: seen.append(BACKENDS.mkldnn.matmul.fp32_precision))
    BACKENDS.mkldnn.matmul.fp32_precision = "bf16"
    net(A, Y).sum().backward()
    assert seen == ["ieee", "ieee"]


@pytest.mark.parametrize("name", [name for name, method in torchcs.methods().items() if not method.options])
def test_a_network_built_under_autocast_is_the_same(name):
    options = {"shape": (6, 8)} if name == "ista-net-plus" else {}
    sensing = operators.FilterBank(A[:2, :3], len(A)) if name == "conv-lista" else A
    with torch.autocast("cpu"):
        net = torchcs.make_unrolled(name, 2, sensing, **options)
    assert torch.equal(net(sensing, Y), torchcs.make_unrolled(name, 2, sensing, **options)(sensing, Y))


def test_a_function_pair_is_checked_in_full_precision():
    with torch.autocast("cpu"):
        pair = operators.FunctionPair(lambda x: x @ A.T, lambda r: r @ A, A.shape)
    torch.testing.assert_close(pair(X), Y)


@pytest.mark.parametrize("dtype", [torch.int64, torch.bool, torch.float16, torch.float32])
@pytest.mark.parametrize(
    "wrap", [lambda A: A, lambda A: operators.Compose(A, operators.Identity(9, dtype=torch.float64))]
)
def test_a_converted_matrix_follows_changes_in_place(dtype, wrap):
    patterns = (random(3, 6, 9) > 0).to(dtype)
    pattern = patterns[0].clone()
    operator = wrap(operators.Dense(pattern))
    y = torch.ones(6, dtype=operator.dtype)
    operator.pinv(y)
    pattern.copy_(patterns[1])
    torch.testing.assert_close(operator.pinv(y), torch.linalg.pinv(pattern.to(y.dtype)) @ y)
    pattern.numpy()[:] = patterns[2].numpy()  # which torch cannot see
    torch.testing.assert_close(*(torchcs.recover(M, y, "ista", tol=1.0).x for M in (operator, pattern.to(y.dtype))))


def test_a_sparse_matrix_of_integers_follows_changes_in_place():
    matrix = torch.eye(3, dtype=torch.int64).to_sparse()
    operator = operators.Sparse(matrix)
    operator(torch.ones(3))
    matrix.mul_(2)
    assert operator(torch.ones(3)).tolist() == [2, 2, 2]
