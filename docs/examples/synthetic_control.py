"""Estimate a policy's effect from the mix of untreated regions that matched the treated one before.

Give a path as the first argument to save a picture.
"""

import sys

import numpy as np

import proxcy

rng = np.random.default_rng(1)
years = np.arange(1980, 2020)
before = years < 2008
trends = np.cumsum(rng.normal(size=(len(years), 4)), axis=0)
donors = rng.uniform(80, 120, 30) + trends @ rng.normal(size=(4, 30))
donors += rng.normal(0, 0.5, donors.shape)
effect = np.where(before, 0, -1.2 * (years - 2007))
treated = donors[:, [3, 11, 20]] @ [0.5, 0.3, 0.2] + effect + rng.normal(0, 0.3, len(years))

model = proxcy.ConstrainedLeastSquares(bounds=(0, None), sum_to=1, fit_intercept=False)
synthetic = model.fit(donors[before], treated[before]).predict(donors)

for region in np.flatnonzero(model.coef_):
    print(f"region {region:>2}: weight {model.coef_[region]:.3f}")
print(f"effect in {years[-1]}: {(treated - synthetic)[-1]:.1f} (true: {effect[-1]:.1f})")

if len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
    ax.plot(years, donors, color="0.85", linewidth=0.7)
    ax.plot(years, treated, label="treated region")
    ax.plot(years, synthetic, "--", label="synthetic control")
    ax.axvline(2007.5, color="black", linestyle=":", label="policy")
    ax.set(xlabel="year", ylabel="outcome")
    ax.legend(loc="lower left")
    figure.savefig(sys.argv[1], dpi=80)
