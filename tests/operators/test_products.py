import pytest
import torch
from torch.autograd import forward_ad

from torchcs import make_unrolled, recover
from torchcs.operators import Dense, products
from torchcs.testing.subject import easy_problem, random

A, X, Y = easy_problem(torch.float32)
each_field = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])


@pytest.fixture
def onednn_calls(monkeypatch):
    """Act as the processor that prefers oneDNN, for products of any size, and list the calls that reach it."""
    if not torch.backends.mkldnn.is_available():
        pytest.skip("this build of torch has no oneDNN")
    calls, linear = [], torch.ops.mkldnn._linear_pointwise
    monkeypatch.setattr(products, "prefers_onednn", lambda: True)
    monkeypatch.setattr(products, "_FEWEST_ROWS", 2)
    monkeypatch.setattr(products, "_FEWEST_MULTIPLICATIONS", 1)
    monkeypatch.setattr(torch.ops.mkldnn, "_linear_pointwise", lambda *args: calls.append(1) or linear(*args))
    return calls


@each_field
@pytest.mark.parametrize(("matrices", "signals"), [((), ()), ((), (3,)), ((), (2, 3)), ((3,), (3,))])
def test_a_product_and_a_sum_in_one_equal_numpys(dtype, matrices, signals):
    matrix, x, y = (random(*shape, dtype=dtype) for shape in ((*matrices, 4, 6), (*signals, 6), (*signals, 4)))
    M = matrix.numpy()
    assert Dense(matrix).misfit(x, y).numpy() == pytest.approx(y.numpy() - (M @ x.numpy()[..., None])[..., 0])
    assert Dense(matrix).add_adjoint(x, y).numpy() == pytest.approx(
        x.numpy() + (y.numpy()[..., None, :] @ M.conj())[..., 0, :]
    )


@pytest.mark.parametrize("signals", [1, 3, 16])
def test_a_small_correction_is_rounded_only_once(signals):
    matrix, x, r = random(250, 500).float(), random(signals, 500, seed=1).float(), 1e-6 * random(signals, 250).float()
    exact = x.double() + r.double() @ matrix.double()
    assert (Dense(matrix).add_adjoint(x, r) - exact).norm() < 1.1 * (exact.float() - exact).norm()


def test_a_subclass_keeps_its_own_products():
    class Doubled(Dense):
        def __call__(self, x):
            return 2 * super().__call__(x)

        def adjoint(self, r):
            return 2 * super().adjoint(r)

    torch.testing.assert_close(Doubled(A).misfit(X, Y), Y - 2 * X @ A.T)
    torch.testing.assert_close(Doubled(A).add_adjoint(X, Y), X + 2 * Y @ A)


@pytest.mark.parametrize(
    "layout", [lambda v: v, lambda v: v.T.contiguous().T, lambda v: v.repeat_interleave(2, 1)[:, ::2]]
)
def test_onednn_gives_the_products_of_numpy_in_any_layout(onednn_calls, layout):
    operator, x, y = Dense(layout(A)), layout(X), layout(Y + 1)
    assert operator.misfit(x, y).numpy() == pytest.approx(y.numpy() - x.numpy() @ A.numpy().T, abs=1e-5)
    assert operator.adjoint(y).numpy() == pytest.approx(y.numpy() @ A.numpy(), abs=1e-5)
    assert len(onednn_calls) == 2


@pytest.mark.parametrize(
    "run", [lambda: recover(A, Y, "fista", lam=0.01).x, lambda: make_unrolled("admm-mcp", 4, learn=False)(A, Y)]
)
def test_both_products_give_one_answer(onednn_calls, monkeypatch, run):
    found = run()
    assert onednn_calls
    monkeypatch.setattr(products, "prefers_onednn", lambda: False)
    torch.testing.assert_close(found, run(), atol=1e-4, rtol=0)


@pytest.mark.filterwarnings("ignore:`torch.jit.script`")
def test_what_onednn_cannot_follow_takes_the_plain_product(onednn_calls):
    operator, x = Dense(A), X.clone().requires_grad_()
    torch.testing.assert_close(torch.autograd.grad(operator(x).sum(), x)[0], A.sum(0).expand_as(X))
    with forward_ad.dual_level():
        torch.testing.assert_close(forward_ad.unpack_dual(operator(forward_ad.make_dual(X, X))).tangent, Y)
    torch.testing.assert_close(torch.vmap(operator)(X[None])[0], Y)
    torch.testing.assert_close(Dense(A.double())(X.double()).float(), Y)
    assert Dense(A.to("meta"))(X.to("meta")).shape == Y.shape
    with torch.autocast("cpu"):
        assert operator(X).dtype == torch.bfloat16
    assert not onednn_calls


@pytest.mark.parametrize(
    ("amd", "instructions", "wanted"), [(True, "AVX512", True), (True, "AVX2", False), (False, "AVX512", False)]
)
def test_the_processor_chooses_the_product(monkeypatch, amd, instructions, wanted):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"sse4a": amd}, raising=False)
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: instructions)
    for library in (torch.backends.mkl, torch.backends.mkldnn):
        monkeypatch.setattr(library, "is_available", lambda: True)
    assert products.prefers_onednn.__wrapped__() is wanted
