"""Any method as a regressor of scikit-learn, which the rest of the package does not need."""

import warnings
from typing import Any, Self

import numpy as np

from torchcs.api import recover
from torchcs.base.checks import check_flag
from torchcs.base.memory import check_memory
from torchcs.core.result import ConvergenceWarning
from torchcs.paths import path

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("torchcs.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn") from error

__all__ = ["SparseRegressor"]

# The mean of y is the right intercept only for least squares. These methods allow for outliers, so they find theirs
# with a constant column. The options that speak of the features alone are left out of that fit.
ROBUST_METHODS = ("auto", "lqla-admm", "yall1")
FEATURE_OPTIONS = ("weights", "bounds", "nonnegative", "alphabet", "sparsity", "groups", "joint", "x0")
# The default's values of λ, as shares of the least one that gives zero: six for each decade, a round choice.
LASSO_PATH = np.logspace(0, -4, 25)


class SparseRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A linear model whose coefficients are ``torchcs.recover(X, y, method, **options).x``.

    Args:
        method: One of `torchcs.methods`. With neither a method nor options, each target gets whichever should predict
            best of ``auto`` and the Lassos on the standardised features. With only options, the method is ``lasso`` if
            they include ``lam``, and otherwise ``auto``.
        fit_intercept: Fit a constant, which is not penalised.
        **options: The method's options, such as ``lam`` or ``sparsity``. They are parameters of the estimator, so
            ``GridSearchCV`` can set them. The squared error is a sum, so ``lam`` is scikit-learn's ``alpha`` times the
            number of samples.

    Attributes:
        coef_: ``(n_features,)``, or ``(n_targets, n_features)`` if y is a matrix.
        intercept_: A number, or one for each target.
        n_iter_: The iterations for each target.

    Examples:
        >>> model = SparseRegressor("omp", sparsity=1).fit([[0, 1], [1, 0], [2, 1], [3, 1]], [5, 7, 9, 11])
        >>> model.coef_.round(6), model.intercept_.round(6)
        (array([2., 0.]), np.float64(5.0))
    """

    def __init__(self, method: str | None = None, *, fit_intercept: bool = True, **options: Any) -> None:
        self.method, self.fit_intercept, self._options = method, fit_intercept, options

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, with the method's options among them."""
        return super().get_params(deep) | self._options

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Any other name is an option of the method, which `fit` checks."""
        own = {name: params.pop(name) for name in self._get_param_names() if name in params}
        self._options = self._options | params
        return super().set_params(**own)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. Several targets are solved as one batch.

        Args:
            X: ``(n_samples, n_features)``. A sparse matrix is made dense.
            y: ``(n_samples,)`` or ``(n_samples, n_targets)``.
            sample_weight: Each sample's squared error is multiplied by its weight.
        """
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=[np.float64, np.float32], multi_output=True, y_numeric=True
        )
        weights = _check_sample_weight(sample_weight, X, dtype=X.dtype, ensure_non_negative=True)
        options = {name: value for name, value in self._options.items() if value is not None}
        weights = _with_noise_options(weights, options, self.fit_intercept)
        if not weights.any():
            raise ValueError("sample_weight must have at least one weight that is not zero.")
        check_memory(4 * X.dtype.itemsize * X.shape[0] * X.shape[1], "Fitting a dense copy of X", "Use recover.")
        count = X.shape[1]
        samples = np.column_stack([part.toarray() if hasattr(part, "toarray") else part for part in (X, y)])
        samples, weights = samples[weights > 0].astype(X.dtype), weights[weights > 0]
        method = self.method or ("lasso" if "lam" in options else "auto")
        if method == "auto" and "covariance" not in options:
            # It counts the samples, so a weight of 2 would otherwise differ from a repetition.
            samples, groups = np.unique(samples, axis=0, return_inverse=True)
            weights = np.bincount(groups.ravel(), weights).astype(X.dtype)

        means = np.zeros_like(samples[0])
        if check_flag("fit_intercept", self.fit_intercept):
            # Measured from the first sample, a constant feature becomes exactly zero and not a rounding error.
            means = samples[0] + np.average(samples - samples[0], axis=0, weights=weights)
        roots = np.sqrt(weights)[:, None]
        A, targets = np.hsplit(roots * (samples - means), [count])
        constant = (A.std() or 1) / roots.mean()  # as large as the other columns
        robust = self.fit_intercept and (method in ROBUST_METHODS or options.get("outliers"))
        if self.method is None and not options:
            x, iterations = _best_predictors(np.hstack([A, constant * roots]) if robust else A, targets.T, weights)
        elif robust:
            x, iterations = _robust_fit(A, constant * roots, targets.T, method, options)
        else:
            result: Any = recover(A, targets.T, method, **options)
            x, iterations = result.x, result.iterations

        intercept = means[count:] - x[:, :count] @ means[:count] + constant * x[:, count:].sum(1)
        fitted = x[:, :count], intercept, iterations
        self.coef_, self.intercept_, self.n_iter_ = (values[0] if y.ndim == 1 else values for values in fitted)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """``X @ coef_.T + intercept_``."""
        check_is_fitted(self)
        return validate_data(self, X, accept_sparse="csr", reset=False) @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _with_noise_options(weights: np.ndarray, options: dict[str, Any], centred: bool) -> np.ndarray:
    """The samples' weights, with ``observed`` and ``variances`` moved into them, so that the means heed both."""
    for name in ("covariance", "poisson"):
        if centred and options.get(name, False) is not False:
            raise ValueError(
                f"Centring would change what {name} means. Set fit_intercept=False, and add a column of ones."
            )
    for name in [name for name in ("observed", "variances") if name in options]:
        values = np.asarray(options.pop(name))
        if values.shape != weights.shape:
            raise ValueError(
                f"{name} must have one entry for each of the {len(weights)} samples, but got {values.shape}."
            )
        if name == "variances" and not (values > 0).all():
            raise ValueError("variances must be greater than 0.")
        weights = (weights * (values != 0) if name == "observed" else weights / values).astype(weights.dtype)
    return weights


def _robust_fit(
    A: np.ndarray, constant: np.ndarray, y: np.ndarray, method: str, options: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, then that of the constant column, and the iterations.

    The features are centred, so the intercept hardly depends on what the options demand of them.
    """
    median = np.median(y / constant.T, axis=1, keepdims=True)  # unlike the mean, near enough to be found from there
    plain = {name: value for name, value in options.items() if name not in FEATURE_OPTIONS}
    result: Any = recover(np.hstack([A, constant]), y - median * constant.T, method, **plain)
    x, intercept = result.x[:, :-1], median + result.x[:, -1:]
    if len(plain) < len(options):
        result = recover(A, y - intercept * constant.T, method, **options)
        x = result.x
    return np.hstack([x, intercept]), result.iterations


def _best_predictors(A: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of y, the coefficients and iterations of ``auto`` or of a Lasso, by the least corrected AIC.

    ``auto`` finds the true features where a few explain y. Ordinary regressions have many weak ones, which a Lasso's
    shrinkage serves better. Its degrees of freedom are its non-zeros (Zou, Hastie and Tibshirani, 2007).
    """
    norms = np.linalg.norm(A, axis=0)
    norms[norms == 0] = 1
    unit = A / norms
    largest = np.abs(y @ unit).max(1, keepdims=True)
    lam = (np.where(largest > 0, largest, 1) * LASSO_PATH).astype(A.dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Such answers are passed over below.
        auto: Any = recover(unit, y[:, None])
        lassos: Any = path(unit, y, lam=lam)
    x = np.hstack([auto.x * auto.info["support"], lassos.x])

    m = weights.sum() ** 2 / np.square(weights).sum()  # Kish's effective number of samples
    freedom = np.count_nonzero(x, axis=-1) + 1
    errors = np.square(x @ unit.T - y[:, None]).sum(-1)
    scores = np.log(errors + np.finfo(A.dtype).tiny) + 2 * freedom / np.maximum(m - freedom - 1, np.finfo(A.dtype).eps)
    best = np.arange(len(y)), np.where(np.hstack([auto.converged, lassos.converged]), scores, np.inf).argmin(1)
    return x[best] / norms, np.hstack([auto.iterations, lassos.iterations])[best]
