import types

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
import torch
from PIL import Image

import torchcs
from torchcs.experiments import compare
from torchcs.experiments.oracle import oracle
from torchcs.operators import FunctionPair
from torchcs.problems import Problem
from torchcs.training.checkpoints import save_network

PROBLEM = {"m": 12, "n": 20, "sparsity": 2, "noise_std": 0.01}


def run(*methods, **settings):
    return compare(methods=methods, progress=False, **({"problem": PROBLEM, "trials": 4} | settings))


def spy(label, seen, **entry):
    def method(A, y, scale=1.0, **options):
        seen.append((A.clone(), y.clone(), options))
        return scale * torch.linalg.pinv(A) @ y

    return {"method": method, "label": label, **entry}


def test_all_methods_see_the_same_problems_even_if_one_overwrites_its_input(tmp_path):
    def vandal(A, y):
        return A.zero_()[0] * y.zero_()[0]

    np.save(tmp_path / "A.npy", np.random.default_rng(0).normal(size=(12, 20)))
    first, second = [], []
    run(spy("first", first), vandal, spy("second", second), files={"A": tmp_path / "A.npy"})
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert len({float(y[0]) for _, y, _ in first}) == 4


def test_a_trial_depends_on_the_seed_but_not_on_the_batch_or_the_number_of_trials():
    state = torch.get_rng_state()
    few, many, other = (
        run("oracle", **o).records[0].values["nmse_db"] for o in ({}, {"trials": 7, "batch_size": 3}, {"seed": 1})
    )
    assert few == pytest.approx(many[:4], abs=0.01) and few != pytest.approx(other, abs=0.01)
    assert torch.equal(state, torch.get_rng_state())


def test_a_shared_matrix_is_the_one_that_the_problem_draws_from_the_seed():
    seen = []
    run(spy("spy", seen), shared_matrix=True, seed=3)
    assert all(torch.equal(A, Problem(**PROBLEM).draw_matrix(3)) for A, *_ in seen)


@pytest.mark.parametrize("batch_size", [None, 2])
def test_trials_take_a_new_matrix_after_each_period_and_keep_their_own_signals(batch_size):
    grouped, alone = [], []
    comparison = run(spy("spy", grouped), trials=7, trials_per_matrix=3, batch_size=batch_size)
    run(spy("spy", alone), trials=7)
    assert all(torch.equal(A, alone[trial // 3 * 3][0]) for trial, (A, *_) in enumerate(grouped))
    assert len({float(y[0]) for _, y, _ in grouped}) == 7
    assert "7 trials on 3 matrices" in comparison.table()
    assert "7 trials on one matrix" in run("oracle", trials=7, trials_per_matrix=3, shared_matrix=True).table()


def test_a_centred_picture_is_measured_without_its_block_means_and_scored_with_them(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 256, (8, 8), dtype=np.uint8)
    Image.fromarray(pixels).save(tmp_path / "noise.png")
    image = {"picture": str(tmp_path / "noise.png"), "block": 4, "ratio": 1, "centre": True}
    seen = []
    comparison = run(spy("zero", seen, options={"scale": 0}), problem={}, image=image, trials=1, dtype="float64")
    variance = (pixels / 255).reshape(2, 4, 2, 4).var((1, 3)).mean()
    assert comparison.records[0].values["psnr"] == pytest.approx([-10 * np.log10(variance)], abs=1e-4)
    assert [float(torch.linalg.solve(A, y)[0]) for A, y, _ in seen] == pytest.approx([0] * 4, abs=1e-9)
    assert "true mean" in comparison.table()
    with pytest.raises(ValueError, match="centre needs blocks"):
        run("oracle", problem={}, image={"centre": True})


def test_the_linear_nmse_is_the_mean_of_the_squared_errors():
    comparison = run("omp", measures=["nmse"])
    errors = np.array(comparison.records[0].values["nmse_db"])
    assert comparison.rows()[0]["value"] == pytest.approx(np.mean(10 ** (errors / 10)))


def test_tuning_finds_the_best_candidate_on_problems_that_the_table_does_not_use():
    seen = []
    comparison = run(spy("spy", seen, tune={"scale": [0.1, 1.0, "fails", 5.0]}), tuning_trials=3)
    assert comparison.records[0].chosen == {"scale": 1.0}
    tuning, table = ({float(y[0]) for _, y, _ in part} for part in (seen[:-4], seen[-4:]))
    assert len(tuning) == 3 and len(table) == 4 and not tuning & table
    assert "†" not in str(comparison) and "tuned on 3 separate problems" in str(comparison)


@pytest.mark.parametrize(("tune_on", "where"), [("separate", "at 1 of 1 points"), ("truth", "in 4 of 4 trials")])
@pytest.mark.parametrize(("grid", "end"), [([0.1, 1.0, 5.0], None), ([0.1, 0.2, 0.5], 0.5), ([9, 2], 2)])
def test_a_tuned_value_at_an_end_of_its_grid_gets_a_warning_and_a_note(recwarn, grid, end, tune_on, where):
    comparison = run(spy("spy", [], tune={"scale": grid}, tune_on=tune_on))
    expected = f"the best scale was at an end of its grid {where} ({end})"
    assert [expected in str(warning.message) for warning in recwarn] == ([] if end is None else [True])
    assert (expected in str(comparison)) == ("end of its grid" in str(comparison)) == (end is not None)


def test_tuning_on_the_truth_takes_each_trials_best_and_is_marked():
    scales = [-1.0, 1.0]
    guess = {"method": lambda A, y, scale: scale * A[0]}
    fixed = [guess | {"label": f"at {scale}", "options": {"scale": scale}} for scale in scales]
    comparison = run(guess | {"label": "oracle", "tune": {"scale": scales}, "tune_on": "truth"}, *fixed, trials=12)
    best, *each = (record.values["nmse_db"] for record in comparison.records)
    assert best == np.min(each, 0).tolist() and best not in each
    assert "oracle†" in str(comparison) and comparison.rows()[0]["uses_truth"]


def test_a_method_is_told_only_what_its_entry_asks_for_and_each_signal_its_own():
    told, untold = [], []
    problem = {"m": 12, "n": 20, "density": 0.3, "snr_db": 60}
    comparison = run(
        spy("told", told, tell=["sparsity", "noise_std"]), spy("untold", untold), "oracle", problem=problem
    )
    assert [hints["sparsity"] for *_, hints in told] == comparison.records[2].values["nonzeros"]
    assert [hints["noise_std"] for *_, hints in told] == pytest.approx(
        [1e-3 * float(y.norm()) / 12**0.5 for _, y, _ in told], 0.01
    )
    assert not any(hints for *_, hints in untold)


def test_a_swept_option_reaches_the_methods_that_leave_it_open():
    fixed = {"method": "lasso", "label": "fixed", "options": {"lam": 0.01}}
    comparison = run("lasso", fixed, sweep={"options.lam": [0.01, 100.0]})
    errors = [record.values["nmse_db"] for record in comparison.records]
    assert "fixed: lam = 0.01." in str(comparison)
    assert errors[0] == errors[1] == errors[3] and errors[2] == [0] * 4


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_oracle_is_least_squares_on_the_support_with_or_without_a_matrix(is_complex):
    problem = Problem(m=12, n=20, density=0.2, noise_std=0.1, complex=is_complex)
    A, x, y, _ = problem.draw(5, A=problem.draw_matrix(dtype=torch.float64))
    expected = torch.zeros_like(x)
    for row, support in enumerate(x != 0):
        expected[row, support] = torch.from_numpy(scipy.linalg.lstsq(A[:, support].numpy(), y[row].numpy())[0])
    torch.testing.assert_close(oracle(A, y, x), expected)
    free = FunctionPair(lambda x: x @ A.T, lambda r: r @ A.conj(), (12, 20), dtype=A.dtype)
    torch.testing.assert_close(oracle(free, y, x), expected)


@pytest.mark.parametrize(("sparsity", "kept"), [(6, 6), (7, 3)])
def test_the_oracle_keeps_every_entry_that_the_measurements_determine(sparsity, kept):
    A, x, y, _ = Problem(m=6, n=10, sparsity=sparsity).draw(2)
    assert oracle(A, y, x).count_nonzero(-1).tolist() == [kept, kept]


def test_a_failure_at_one_point_is_recorded_and_the_rest_goes_on():
    def fragile(A, y):
        return A[0] if len(y) == 12 else y

    with pytest.warns(UserWarning, match="1 of 4 runs failed.*fragile, m = 8"):
        comparison = run(fragile, "oracle", sweep={"m": [8, 12]})
    assert [bool(record.error) for record in comparison.records] == [True, False, False, False]
    assert "(4, 8), but (4, 20) was expected" in str(comparison)


def test_an_answer_of_nan_is_a_failed_trial_with_an_infinite_error():
    values = run(lambda A, y: A[0] * torch.nan, tolerance=2).records[0].values
    assert values["success"] == [0] * 4 and values["relative_error"] == [np.inf] * 4


def test_callables_may_use_numpy_take_batches_and_report_their_iterations():
    def single(A, y):
        assert isinstance(A, np.ndarray)
        return types.SimpleNamespace(x=np.linalg.pinv(A) @ y, iterations=7)

    def batch(A, y):
        return (torch.linalg.pinv(A) @ y[:, :, None])[..., 0]

    first, second = run({"method": single, "numpy": True}, {"method": batch, "batched": True}).records
    assert first.values["nmse_db"] == pytest.approx(second.values["nmse_db"], abs=1e-3)
    assert first.values["iterations"] == [7] * 4 and "iterations" not in second.values


def test_a_start_is_handed_over_and_rounding_makes_it_exact():
    start = {"method": "lasso", "options": {"lam": 0.02}}
    plain = {"method": lambda A, y, x0: x0, "start": start}
    problem = {"m": 16, "n": 20, "sparsity": 2, "alphabet": [-1, 0, 2]}
    lasso, kept, rounded = run(start, plain, plain | {"label": "rounded", "round": True}, problem=problem).records
    assert kept.values["nmse_db"] == lasso.values["nmse_db"]
    assert rounded.values["relative_error"] == [0] * 4 != kept.values["relative_error"]


@pytest.mark.parametrize("kind", ["columns", "rows"])
def test_preconditioning_changes_the_matrix_and_keeps_the_answer(kind):
    seen = []
    problem = {"m": 12, "n": 20, "sparsity": 2, "column_spread": 5}
    comparison = run("oracle", spy("spy", seen), problem=problem, precondition=kind)
    assert max(comparison.records[0].values["relative_error"]) < 1e-4
    assert seen[0][0].norm(dim=int(kind == "rows")).numpy() == pytest.approx(1, abs=1e-5)


def test_a_curve_is_the_median_error_after_each_iteration():
    def fista(steps):
        return {"method": "fista", "label": str(steps), "options": {"lam": 0.01, "max_iter": steps}}

    whole, early = run(fista(200), fista(3), curves=["nmse_db"], accuracies_db=[-10, -200], batch_size=3).records
    assert whole.curves["nmse_db"][2] == pytest.approx(np.median(early.values["nmse_db"]))
    assert whole.curves["nmse_db"][-1] == pytest.approx(np.median(whole.values["nmse_db"]))
    assert len(whole.curves["nmse_db"]) == max(whole.values["iterations"])


def test_a_checkpoint_scores_as_the_network_that_it_holds(tmp_path):
    network = torchcs.make_unrolled("admm-mcp", depth=3)
    with torch.no_grad():
        for parameter in network.parameters():
            parameter.add_(0.1)
    save_network(network, tmp_path / "net.pt")
    saved, live = run({"checkpoint": tmp_path / "net.pt"}, network, curves=["nmse_db"]).records
    assert saved.method == "net" and saved.values["nmse_db"] == live.values["nmse_db"]
    assert len(saved.curves["nmse_db"]) == 3


@pytest.fixture
def stored(tmp_path):
    A, x, y, _ = (part.double().numpy() for part in Problem(m=12, n=20, sparsity=2).draw(7))
    scipy.io.savemat(tmp_path / "data.mat", {"D": scipy.sparse.csc_array(A), "x": x.T, "y": y.T})
    return {role: f"{tmp_path / 'data.mat'}:{name}" for role, name in {"A": "D", "x": "x", "y": "y"}.items()}


@pytest.mark.parametrize("roles", ["Ax", "Axy"])
def test_stored_signals_are_all_used_and_m_takes_the_first_rows(stored, roles):
    files = {role: stored[role] for role in roles}
    comparison = compare(files=files, methods=["oracle"], sweep={"m": [6, 12]}, progress=False)
    assert [record.values["success"] for record in comparison.records] == [[1] * 7] * 2


def test_tuning_holds_out_stored_signals_from_every_method(stored):
    seen = []
    tuned = spy("spy", [], tune={"scale": [1, 2]}) | {
        "method": lambda A, y, scale: seen.append(float(y[0])) or A[0].to_dense()
    }
    comparison = compare(files=stored, methods=[tuned, "oracle"], progress=False)
    assert [len(record.values["success"]) for record in comparison.records] == [4, 4]
    assert len(set(seen[:-4])) == 3 and not set(seen[:-4]) & set(seen[-4:])


def test_the_readers_options_reach_it(tmp_path):
    (tmp_path / "A.csv").write_text("1;2;3\n1,5;0;2\n0;1,25;1\n")
    seen, files = [], {"A": tmp_path / "A.csv", "decimal": ",", "labels": False}
    compare(files=files, problem={"sparsity": 1}, methods=[spy("spy", seen)], trials=1, progress=False)
    assert seen[0][0].tolist() == [[1, 2, 3], [1.5, 0, 2], [0, 1.25, 1]]


def test_without_the_truth_only_measures_that_need_none_are_offered(stored):
    files = {"A": stored["A"], "y": stored["y"]}
    rows = compare(files=files, methods=[{"method": "lasso", "options": {"lam": 1e-3}}], progress=False).rows()
    assert rows[0]["measure"] == "residual" and 0 < rows[0]["value"] < 0.01
    with pytest.raises(ValueError, match="'oracle' needs the true x"):
        compare(files=files, methods=["oracle"])


@pytest.mark.parametrize("layout", [{}, {"block": 4}, {"block": 4, "overlap": True}])
def test_a_fully_measured_picture_comes_back_and_noise_sets_its_psnr(tmp_path, layout):
    pixels = np.random.default_rng(0).integers(0, 256, (24, 32), dtype=np.uint8)
    Image.fromarray(pixels).save(tmp_path / "picture.png")
    image = {"picture": tmp_path / "picture.png", "ratio": 1, **layout}
    problem = {"matrix": "orthonormal"} if layout else {}
    clean, noisy = run("oracle", image=image, problem=problem, sweep={"noise_std": [0, 0.01]}, example=True).records
    assert np.array(clean.example["estimate"]) == pytest.approx(pixels / 255, abs=1e-3)
    # Averaging up to four overlapping blocks gains up to 6 dB.
    assert np.mean(noisy.values["psnr"]) == pytest.approx(44.7 if "overlap" in layout else 40, abs=0.7)


def test_snapshots_and_ranges_reach_the_methods():
    seen, problem = [], {"m": 12, "n": 20, "sparsity": [1, 3], "noise_std": [1e-4, 1e-3], "snapshots": 3}

    def pseudo_inverse(A, y, sparsity, noise_std):
        seen.append((A.shape, y.shape, sparsity in (1, 2, 3), 1e-4 < noise_std < 1e-3))
        return y @ torch.linalg.pinv(A).T

    joint = {"method": "omp", "options": {"joint": True}, "tell": ["sparsity"]}
    comparison = run({"method": pseudo_inverse, "tell": ["sparsity", "noise_std"]}, joint, "oracle", problem=problem)
    assert seen == [((12, 20), (3, 12), True, True)] * 4
    _, found, best = (record.values["nmse_db"] for record in comparison.records)
    assert found == pytest.approx(best, abs=0.1) and max(best) < -40


def test_a_later_comparison_leaves_no_stale_figure(tmp_path):
    (tmp_path / "psnr.png").write_text("mine")
    run("oracle", measures=["success"], out=tmp_path)
    run("oracle", measures=[], out=tmp_path, resume=False)
    assert [path.name for path in tmp_path.glob("*.p??")] == ["psnr.png"]
