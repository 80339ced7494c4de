"""Gradients and Hessians of every data fit, with the intercept minimised out."""

import numpy as np
import pytest
import scipy.sparse as sp
from building import correlated_data, squares
from numpy.testing import assert_allclose

from proxcy._datafits.glm import GLMFit
from proxcy._datafits.losses import HuberLoss, LogisticLoss, PoissonLoss
from proxcy._datafits.multinomial import MultinomialFit
from proxcy._designs import make_design

FITS = {
    "squares": lambda X, y, w, b: squares(X, y, b, w),
    "gram": lambda X, y, w, b: squares(X, y, b, w).reduced(),
    "logistic": lambda X, y, w, b: GLMFit(make_design(X), LogisticLoss(1.0 * (y > 0)), w, b),
    "poisson": lambda X, y, w, b: GLMFit(make_design(X), PoissonLoss(np.floor(y**2)), w, b, y / 9),
    "huber": lambda X, y, w, b: GLMFit(make_design(X), HuberLoss(y, 1.5), w, b),
    "softmax": lambda X, y, w, b: MultinomialFit(make_design(X), np.digitize(y, [-1, 1]), 3, w, b),
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_derivatives_match_differences(name, store, fit_intercept):
    X, y = correlated_data(40, 5)
    rng = np.random.default_rng(1)
    fit = FITS[name](store(np.maximum(X, 0)), y, rng.integers(0, 3, 40) * 1.0, fit_intercept)
    coef, steps = rng.standard_normal(fit.n_features) / 3, 1e-5 * np.eye(fit.n_features)
    point = fit.evaluate(coef)
    pairs = [(fit.evaluate(coef + step), fit.evaluate(coef - step, point)) for step in steps]
    gradient, hessian = fit.gradient(point), fit.hessian(point)
    assert_allclose([(a.value - b.value) / 2e-5 for a, b in pairs], gradient, atol=1e-7)
    differences = [(fit.gradient(a) - fit.gradient(b)) / 2e-5 for a, b in pairs]
    assert_allclose(differences, hessian, atol=1e-7)

    columns = np.array([fit.n_features - 1, 0, 2])
    part = fit.take(columns)
    assert_allclose(part.gradient(point), gradient[columns], atol=1e-12)
    assert_allclose(part.hessian(point, 1), hessian[np.ix_(columns, columns[1:])], atol=1e-12)
    if fit.local:
        root, residual = fit.square_root(point)
        assert_allclose(root.T @ root, hessian, atol=1e-10)
        assert_allclose(root.T @ residual, gradient, atol=1e-8)
        model = fit.matrix_free(point)
        assert_allclose(model.pull_back(model.push(coef)), hessian @ coef, atol=1e-10)
        assert_allclose(model.diagonal, hessian.diagonal(), atol=1e-10)
