"""A path, a cross-validation curve and three solvers' progress, on scikit-learn's diabetes data.

Give a path as the first argument to save a picture.
"""

import sys

from sklearn.datasets import load_diabetes

import proxcy

data = load_diabetes()
X, y = data.data, data.target

path = proxcy.regularization_path(proxcy.Lasso(standardize=True), X, y)
search = proxcy.LassoCV(alphas=40, standardize=True, rule="1se").fit(X, y)
solves = [
    proxcy.Lasso(0.1, standardize=True, solver=solver, tol=1e-10).fit(X, y)
    for solver in ("proximal_newton", "proximal_gradient", "admm")
]
kept = [name for name, coef in zip(data.feature_names, search.coef_) if coef]
print(f"alpha = {search.alpha_:.2f} keeps {', '.join(kept)}")

if len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    proxcy.plot.coefficient_path(path, feature_names=data.feature_names, n_labels=6, ax=axes[0])
    proxcy.plot.cv_curve(search, ax=axes[1])
    proxcy.plot.convergence(solves, ax=axes[2])
    figure.savefig(sys.argv[1], dpi=80)
