"""A piecewise linear trend and its knots, from unevenly spaced readings with a gap.

python docs/examples/trend.py [picture.png]
"""

import sys

import numpy as np

import proxcy

rng = np.random.default_rng(0)
days = np.sort(rng.uniform(0, 365, 600))
corners, levels = [0, 80, 150, 260, 365], [10, 18, 12, 14, 24]
readings = np.interp(days, corners, levels) + rng.standard_normal(days.size)
readings[(days > 190) & (days < 220)] = np.nan

chosen = proxcy.TrendFilter(order=1).fit(days, readings)
# Cross-validation aims at prediction, and keeps small knots; a larger lam leaves the main ones.
model = proxcy.TrendFilter(500.0, order=1).fit(days, readings)

print(f"cross-validation chose lam = {chosen.lam_:.0f}, with {len(chosen.knots_)} knots")
print(f"at lam = {model.lam_:.0f} the knots are on days {model.knots_.round().astype(int)}")
print(f"the true corners are on days {corners[1:-1]}")
print(f"duality gap {model.dual_gap_:.1e}; forecast for day 400: {model.predict([400])[0]:.1f}")

if len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
    ax.plot(days, readings, ".", color="0.7", markersize=3, label="readings")
    ax.plot(model.x_, model.trend_, label="trend")
    ax.plot(model.knots_, model.predict(model.knots_), "o", color="C3", label="knots")
    ax.set(xlabel="day", ylabel="level")
    ax.legend(frameon=False)
    figure.savefig(sys.argv[1], dpi=90)
