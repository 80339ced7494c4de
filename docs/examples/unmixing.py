"""Split each pixel's spectrum into shares of known materials: 40,000 simplex fits in one call.

Give a path as the first argument to save a picture.
"""

import sys

import numpy as np
from scipy.ndimage import gaussian_filter

import proxcy

rng = np.random.default_rng(0)
side, bands, count = 200, 100, 4
spectra = np.exp(25 * gaussian_filter(rng.normal(0, 0.1, (bands, count)), (4, 0)))
fields = gaussian_filter(rng.normal(size=(side, side, count)), (12, 12, 0))
shares = proxcy.project_simplex(25 * fields).reshape(-1, count)
pixels = spectra @ shares.T + rng.normal(0, 0.2, (bands, side * side))

model = proxcy.ConstrainedLeastSquares(bounds=(0, None), sum_to=1, fit_intercept=False)
found = model.fit(spectra, pixels).coef_  # a row for each pixel

print(f"{len(found)} pixels, all converged: {model.converged_}")
print(f"mean error of a share: {np.abs(found - shares).mean():.3f}")
print(f"shares that are exactly zero: {np.mean(found == 0):.0%}")

if len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, count, figsize=(9, 2.3), layout="constrained")
    for material, ax in enumerate(axes):
        image = ax.imshow(found[:, material].reshape(side, side), vmin=0, vmax=1)
        ax.set(title=f"material {material}", xticks=[], yticks=[])
    figure.colorbar(image, ax=axes, label="share")
    figure.savefig(sys.argv[1], dpi=70)
