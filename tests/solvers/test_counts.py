"""`n_iter_` and `history_` tell of all the work."""

from dataclasses import replace

import numpy as np

import proxcy
from proxcy._solvers import compiled_newton
from proxcy._solvers.driver import STALLED


def test_iterations_are_counted_across_a_hand_over(monkeypatch):
    def stalled(fit, terms, options, coef):
        return replace(solve(fit, terms, replace(options, max_iter=2), coef), status=STALLED)

    solve = compiled_newton.solve
    monkeypatch.setattr(compiled_newton, "solve", stalled)
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(100, 320)), rng.normal(size=100) > 0
    model = proxcy.SparseLogisticRegression(0.01).fit(X, y)
    counts = model.history_.iteration
    assert model.n_iter_ == counts[-1] > 2
    assert counts[0] == 0 and 2 in counts and (np.diff(counts) >= 0).all()


def test_batches_count_their_steps():
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(100, 10)) + rng.normal(size=(100, 1)), rng.normal(size=(100, 30))
    steps = proxcy.lasso_path(X, Y[:, 0], return_n_iter=True)[3]
    assert len(set(steps[1:])) > 1
    model = proxcy.ConstrainedLeastSquares(bounds=(0, None)).fit(X, Y)
    assert len(set(model.n_iter_[1:])) > 1
    assert np.array_equal(model.history_.gap, model.dual_gap_)
    assert np.allclose(model.history_.objective, np.mean((Y - model.predict(X)) ** 2, axis=0) / 2)
