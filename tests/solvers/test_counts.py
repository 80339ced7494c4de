"""`n_iter_` and `history_` tell of all the work."""

import numpy as np

import proxcy
from proxcy._solvers import select


def test_iterations_are_counted_across_a_hand_over(monkeypatch):
    monkeypatch.setattr(select, "ADMM_TRIAL", 20)
    rng = np.random.default_rng(0)
    X, y = np.cumsum(rng.normal(size=(400, 320)), axis=1), rng.normal(size=400)
    model = proxcy.ConstrainedLeastSquares(monotone="increasing").fit(X, y)
    counts = model.history_.iteration
    assert model.solver_ == "proximal_newton" and model.n_iter_ == counts[-1] > 20
    assert counts[0] == 0 and 20 in counts and (np.diff(counts) >= 0).all()


def test_batches_count_their_steps():
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(100, 10)) + rng.normal(size=(100, 1)), rng.normal(size=(100, 30))
    steps = proxcy.lasso_path(X, Y[:, 0], return_n_iter=True)[3]
    assert len(set(steps[1:])) > 1
    model = proxcy.ConstrainedLeastSquares(bounds=(0, None)).fit(X, Y)
    assert len(set(model.n_iter_[1:])) > 1
    assert np.array_equal(model.history_.gap, model.dual_gap_)
    assert np.allclose(model.history_.objective, np.mean((Y - model.predict(X)) ** 2, axis=0) / 2)
