"""Track an index with a long-only portfolio that caps each stock and one sector.

Give a path as the first argument to save a picture.
"""

import sys

import numpy as np

import proxcy

rng = np.random.default_rng(0)
days, stocks, year = 500, 400, 250
sectors = np.arange(stocks) % 8
returns = (
    rng.normal(4e-4, 0.01, (days, 1)) * rng.uniform(0.6, 1.4, stocks)
    + rng.normal(0, 0.005, (days, 8))[:, sectors]
    + rng.normal(0, 0.012, (days, stocks))
)
capitals = rng.pareto(1.1, stocks)
index = returns @ (capitals / capitals.sum())

model = proxcy.ConstrainedLeastSquares(
    bounds=(0, 0.04), sum_to=1, A_ub=[sectors == 0], b_ub=[0.05], fit_intercept=False
).fit(returns[:year], index[:year])

tracked = model.predict(returns)
error = np.std((tracked - index)[year:]) * np.sqrt(year)
print(
    f"{np.count_nonzero(model.coef_)} of {stocks} stocks, {np.sum(model.coef_ == 0.04)} at the cap"
)
print(f"tracking error in the second year: {error:.2%}")
print(
    f"sector cap binds: {model.binding_['A_ub'][0]}, at price {model.multipliers_['A_ub'][0]:.2e}"
)

if len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    left.plot(np.cumprod(1 + index), label="index")
    left.plot(np.cumprod(1 + tracked), label="portfolio")
    left.axvline(year, color="black", linestyle=":", label="end of the fit")
    left.set(xlabel="day", ylabel="value")
    left.legend()
    right.plot(np.sort(model.coef_)[::-1], ".")
    right.set(xlabel="stock, by weight", ylabel="weight")
    figure.savefig(sys.argv[1], dpi=80)
