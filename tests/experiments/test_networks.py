import math
import statistics

import pytest
import torch

import torchcs
from torchcs.problems import Problem
from torchcs.training import RecoveryData, evaluate

DATA = RecoveryData(Problem(m=16, n=24, sparsity=2, snr_db=30), validation_size=8, test_size=8)


def error_db(estimate):
    return 20 * math.log10((estimate.detach() - DATA.test.x).norm() / DATA.test.x.norm())


@pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")
def test_scores_are_those_of_the_network_and_of_the_tuned_solvers():
    (A, y, _), network = DATA.test, torchcs.make_unrolled("lasso", 4, learn="rho")
    report = evaluate(network, DATA)
    scores = {score.method: score for score in report.scores}
    solvers = [f"{name}{end}" for name in ("lasso", "fista", "vamp") for end in ("", ", converged")]
    assert list(scores) == ["unrolled lasso", "unrolled lasso, new matrix", *solvers]
    assert report.parameters == {"rho": [1.0] * 4}
    assert scores["unrolled lasso"].curve == pytest.approx([*map(error_db, network(A, y, history=True))], abs=1e-3)

    short, long = scores["fista"], scores["fista, converged"]
    stopped = error_db(torchcs.recover(A, y, method="fista", max_iter=4, **short.tuned).x)
    assert (short.nmse_db, short.curve[-1]) == pytest.approx((stopped, stopped), abs=1e-3)
    assert long.nmse_db < short.nmse_db - 10
    assert stopped < error_db(torchcs.recover(A, y, method="fista", max_iter=4).x)


def test_network_with_matrices_is_not_moved_and_fixed_options_are_not_tuned():
    report = evaluate(torchcs.make_unrolled("alista", 3, DATA.A), DATA, {"omp": {"sparsity": 2}})
    assert [score.method for score in report.scores] == ["unrolled alista", "omp", "omp, converged"]
    assert not any(score.tuned for score in report.scores)


def test_robust_solver_is_tuned_by_its_strength():
    scores = evaluate(torchcs.make_unrolled("ista", 3), DATA, {"yall1": {"max_iter": 30}}).scores
    assert {option for score in scores for option in score.tuned} == {"strength"}


def test_tuning_follows_the_scale_of_the_weights():
    def tuned(scale):
        network = torchcs.make_unrolled("fista", 3, weights=[0, *[scale] * 23])
        return evaluate(network, DATA, {"fista": {}}).scores[-1].tuned["lam"]

    assert tuned(1) == pytest.approx(1e4 * tuned(1e4))


class Shrunk(torch.nn.Module):
    def __init__(self, gain):
        super().__init__()
        self.gain, self.dropout = torch.nn.Parameter(torch.tensor(gain)), torch.nn.Dropout()

    def forward(self, A, y):
        return self.dropout(self.gain * A.pinv(y))


def test_labels_and_seeds_give_a_mean_and_a_deviation(tmp_path):
    (A, y, _), seeds = DATA.test, [Shrunk(gain) for gain in (0.2, 0.5, 1.0)]
    errors = [error_db(module.gain * A.pinv(y)) for module in seeds]
    stranger = torchcs.make_unrolled("alista", 2, DATA.problem.draw_matrix(5))
    with pytest.warns(UserWarning, match="another A"):
        report = evaluate({"=a_b & c": seeds, "omp": stranger}, DATA, {"omp": {"sparsity": 2}})
    assert [score.method for score in report.scores] == ["=a_b & c", "omp", "omp (solver)", "omp (solver), converged"]
    row, cell = report.rows()[0], f"{statistics.mean(errors):.2f} ± {statistics.stdev(errors):.2f}"
    assert (row["seeds"], row["parameters"]) == (3, 1) and all(module.training for module in seeds)
    assert cell in str(report) and "omp*" in str(report) and "another matrix" in str(report)
    report.save(tmp_path)
    assert r"=a\_b \& c" in (tmp_path / "table.tex").read_text() and "\n'=a_b" in (tmp_path / "seeds.csv").read_text()


def test_solvers_that_are_tuned_on_the_test_signals_say_so():
    pairs, network = torch.utils.data.TensorDataset(*DATA.test[1:]), torchcs.make_unrolled("ista", 2)
    for validation, word in ((None, "test"), (pairs, "validation")):
        report = evaluate(network, pairs, {"fista": {"max_iter": 3}}, A=DATA.A, validation=validation)
        assert f"true x of the {word} signals" in str(report)


@pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")
def test_solvers_beside_a_joint_network_are_joint():
    data = RecoveryData(Problem(m=8, n=16, sparsity=2, snapshots=3, complex=True), validation_size=4, test_size=4)
    score = evaluate({"net": torchcs.make_unrolled("ista", 3, joint=True)}, data, {"fista": {"max_iter": 3}}).scores[1]
    A, y, x = data.test
    estimate = torchcs.recover(A, y, "fista", joint=True, max_iter=3, **score.tuned).x
    assert score.tuned and score.curve[-1] == pytest.approx(20 * math.log10((estimate - x).norm() / x.norm()), abs=1e-3)
