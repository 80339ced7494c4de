"""Compiled kernels. Importing this package picks the instruction set that they run on.

Every kernel module is built once for each target, into a folder of the target's name. The chosen
build is registered as ``proxcy._kernels.<name>``, so no other code knows about targets.
"""

import importlib
import os
import sys

import scipy

try:
    from proxcy._kernels.cpu import has_avx2
except ModuleNotFoundError as error:
    raise ImportError(
        f"proxcy was imported from {os.path.dirname(os.path.dirname(__file__))}, a source folder "
        "with no compiled modules. Python started in the root of a checkout finds that folder "
        "before the installed package. Install it with `pip install .`, then start Python in "
        "another folder or with `python -P`, and run the tests with `pytest`, not "
        "`python -m pytest`."
    ) from error

# A module comes after those that it cimports.
_MODULES = [
    "interrupt",
    "elementwise",
    "projections",
    "total_variation",
    "blas",
    "lapack",
    "nonnegative",
    "lines",
    "tile",
    "products",
    "gram",
    "transpose",
    "cholesky",
    "active_set",
    "lagrangian",
    "faces",
    "many",
    "blocks",
    "logistic",
    "sweeps",
    "optimality",
    "diagonal",
    "oracles",
    "gradient_loop",
    "admm_loop",
    "banded",
    "barrier",
    "smoother",
]

TARGET_VARIABLE = "PROXCY_TARGET"
AVAILABLE_TARGETS = ("baseline", "avx2") if has_avx2() else ("baseline",)
TARGET = os.environ.get(TARGET_VARIABLE) or AVAILABLE_TARGETS[-1]
if TARGET not in AVAILABLE_TARGETS:
    raise ImportError(
        f"{TARGET_VARIABLE}={TARGET!r} is not a target that this processor runs. "
        f"Unset it, or choose from {', '.join(AVAILABLE_TARGETS)}."
    )

# Since version 1.18, SciPy can be built so that cython_blas and cython_lapack take int64_t for int.
if scipy.show_config(mode="dicts")["Build Dependencies"]["blas"].get("cython blas ilp64"):
    raise ImportError(
        "proxcy's kernels pass 32-bit integers to BLAS, but this SciPy's cython_blas takes 64-bit "
        "ones (ILP64). Install SciPy from PyPI, or build it with -Dcython-blas-abi=lp64."
    )

for _name in _MODULES:
    globals()[_name] = sys.modules[f"{__name__}.{_name}"] = importlib.import_module(
        f"{__name__}.{TARGET}.{_name}"
    )
