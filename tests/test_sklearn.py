import importlib
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_diabetes
from sklearn.linear_model import ElasticNet, LinearRegression, OrthogonalMatchingPursuit
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from torchcs.sklearn import SparseRegressor

RANDOM = np.random.default_rng(0)
X = 5 + RANDOM.normal(size=(60, 12))
COEFFICIENTS = np.r_[3.0, 0, 0, -2, np.zeros(8)]
Y = X @ COEFFICIENTS + 100 + 0.1 * RANDOM.normal(size=60)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_it_passes_scikit_learns_own_checks():
    check_estimator(SparseRegressor())


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_weighted_elastic_net_on_two_targets_agrees_with_scikit_learn(fit_intercept):
    weights, targets = np.r_[0, np.linspace(0.1, 3, 59)], np.c_[Y, X[:, 5] - Y]
    lam = 0.05 * weights.sum()
    ours = SparseRegressor(lam=lam, l2=lam, fit_intercept=fit_intercept).fit(X, targets, weights)
    theirs = ElasticNet(0.1, fit_intercept=fit_intercept, tol=1e-14, max_iter=10**5).fit(X, targets, weights)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-4)


def test_a_grid_search_over_a_pipeline_sets_the_methods_options():
    pipeline = make_pipeline(StandardScaler(), SparseRegressor("omp"))
    search = GridSearchCV(pipeline, {"sparseregressor__sparsity": [1, 2]}, cv=3).fit(X, Y)
    expected = make_pipeline(StandardScaler(), OrthogonalMatchingPursuit(n_nonzero_coefs=2)).fit(X, Y)
    np.testing.assert_allclose(search.predict(X), expected.predict(X))
    assert repr(search.best_estimator_[-1]) == "SparseRegressor(method='omp', sparsity=2)"


@pytest.mark.filterwarnings("error")
def test_the_default_finds_the_true_features_of_a_frame_in_any_units():
    frame = pd.DataFrame(X * np.logspace(-3, 3, 12), columns=list("abcdefghijkl")).assign(constant=0.1)
    model = SparseRegressor().fit(frame, Y)
    assert list(model.feature_names_in_[model.coef_ != 0]) == ["a", "d"]
    assert model.intercept_ == pytest.approx(100, abs=0.3)


@pytest.mark.filterwarnings("error")
def test_the_default_predicts_an_ordinary_regression_as_well_as_least_squares():
    features, target = load_diabetes(return_X_y=True, scaled=False)
    ours, plain = (
        model.fit(features[:300], target[:300]).score(features[300:], target[300:])
        for model in (SparseRegressor(), LinearRegression())
    )
    assert ours > plain - 0.02


def test_outliers_do_not_move_the_intercept_of_a_robust_method():
    model = SparseRegressor("auto").fit(X, Y + 50 * (np.arange(60) < 4))
    np.testing.assert_allclose(model.predict(X), X @ COEFFICIENTS + 100, atol=0.2)


@pytest.mark.parametrize(
    ("method", "options"),
    [("auto", {"nonnegative": True}), ("auto", {"sparsity": 1}), ("yall1", {"nonnegative": True})],
)
def test_a_robust_method_keeps_its_intercept_beside_options_for_the_features(method, options):
    model = SparseRegressor(method, **options).fit(X, np.where(np.arange(60) < 10, -999, Y + 2 * X[:, 3]))
    assert abs(model.predict(X) - 3 * X[:, 0] - 100).max() < 0.5


def test_unobserved_samples_and_variances_are_sample_weights():
    observed, variances = np.arange(60) >= 10, np.linspace(1, 3, 60)
    found = SparseRegressor(lam=0.5, observed=observed, variances=variances).fit(X, np.where(observed, Y, -999))
    np.testing.assert_allclose(found.predict(X), SparseRegressor(lam=0.5).fit(X, Y, observed / variances).predict(X))


def test_the_published_omp_is_scikit_learns_on_unscaled_features():
    unscaled = X * np.logspace(-1, 1, 12)
    wanted = OrthogonalMatchingPursuit(n_nonzero_coefs=3).fit(unscaled, Y)
    np.testing.assert_allclose(SparseRegressor("omp", sparsity=3, published=True).fit(unscaled, Y).coef_, wanted.coef_)


def test_a_misspelt_option_is_named():
    with pytest.raises(ValueError, match="Did you mean 'lam'"):
        SparseRegressor("lasso", lamb=1).fit(X, Y)


def test_without_scikit_learn_the_import_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    monkeypatch.delitem(sys.modules, "torchcs.sklearn")
    with pytest.raises(ImportError, match="pip install -U scikit-learn"):
        importlib.import_module("torchcs.sklearn")
