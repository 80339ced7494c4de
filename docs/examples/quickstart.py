"""A lasso and a fit on the simplex, on scikit-learn's diabetes data."""

from sklearn.datasets import load_diabetes
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale

import proxcy

data = load_diabetes(scaled=False)
X, y = data.data, data.target

pipeline = make_pipeline(StandardScaler(), proxcy.Lasso(0.1)).fit(X, y)
lasso = pipeline[-1]
print(f"Lasso: R^2 {pipeline.score(X, y):.3f}, predictions {pipeline.predict(X)[:3].round(1)} ...")
print(f"  solved by {lasso.solver_}, within {lasso.dual_gap_:.1e} of the least objective")

# Which weighted average of the standardised measurements follows the disease best?
simplex = proxcy.ConstrainedLeastSquares(bounds=(0, None), sum_to=1, fit_intercept=False)
weights = simplex.fit(scale(X), scale(y)).coef_
print(f"Non-negative weights that sum to {weights.sum():g}:")
for name, weight in zip(data.feature_names, weights):
    print(f"  {name:>4} {weight:.3f}")
