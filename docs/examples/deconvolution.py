"""Non-negative sparse deconvolution: spikes from a blurred, noisy trace.

The blur is short, so the Hessian is banded and a Newton step costs time linear in the length.

python docs/examples/deconvolution.py [picture.png]
"""

import sys

import numpy as np
from scipy import sparse

import proxcy
from proxcy.functions import L1, LeastSquares, NonNegative

rng = np.random.default_rng(0)
n = 20_000
spikes = rng.uniform(0.5, 2, n) * (rng.random(n) < 0.02)
lags = np.arange(25)
pulse = np.exp(-lags / 6) - np.exp(-(lags + 1) / 1.5)
blur = sparse.diags_array(pulse, offsets=-lags, shape=(n, n))
trace = blur @ spikes + 0.05 * rng.standard_normal(n)

result = proxcy.minimize(LeastSquares(blur, trace), L1(0.3) + NonNegative())

found = np.convolve(result.x, np.ones(3), "same") > 0.2
print(f"{result.method}: {result.message} in {result.nit} iteration(s), gap {result.gap:.1e}")
print(f"{np.count_nonzero(result.x)} of {n} entries are not exactly zero")
print(f"{found[spikes > 0].sum()} of {np.count_nonzero(spikes)} spikes found within one sample")

if len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    shown = np.arange(500)
    figure, (top, bottom) = plt.subplots(2, figsize=(7, 3.6), sharex=True, layout="constrained")
    top.plot(shown, trace[shown], color="0.7", label="trace")
    top.plot(shown, (blur @ result.x)[shown], label="fit")
    bottom.vlines(shown, 0, result.x[shown], label="recovered")
    bottom.plot(true := shown[spikes[shown] > 0], spikes[true], "o", color="C3", label="true")
    top.set(ylabel="signal")
    bottom.set(xlabel="sample", ylabel="spikes")
    for ax in (top, bottom):
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(sys.argv[1], dpi=90)
