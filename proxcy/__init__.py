"""Proximal methods at C speed: penalised and constrained regression with a certificate."""

import importlib as _importlib
import typing as _types

from proxcy._config import show_config
from proxcy._errors import InfeasibleError
from proxcy._operators import (
    project_box,
    project_l1_ball,
    project_l2_ball,
    project_linf_ball,
    project_simplex,
    soft_threshold,
)

if _types.TYPE_CHECKING:
    from proxcy._estimators.trend import TrendFilter
    from proxcy._metrics.metric import Banded, Diagonal
    from proxcy._metrics.scaled import scaled_prox
    from proxcy._metrics.series import trend_filter

# Imported on first use, so that users of the operators do not wait for scikit-learn.
_LAZY: dict[str, str] = {
    "Banded": "_metrics.metric",
    "Diagonal": "_metrics.metric",
    "scaled_prox": "_metrics.scaled",
    "trend_filter": "_metrics.series",
    "TrendFilter": "_estimators.trend",
}

__all__ = [
    "Banded",
    "Diagonal",
    "InfeasibleError",
    "TrendFilter",
    "functions",
    "project_box",
    "project_l1_ball",
    "project_l2_ball",
    "project_linf_ball",
    "project_simplex",
    "scaled_prox",
    "show_config",
    "soft_threshold",
    "trend_filter",
]


def __getattr__(name: str) -> _types.Any:
    value: object
    if name == "__version__":
        value = _importlib.import_module("importlib.metadata").version("proxcy")
    elif name in ("functions", "plot"):
        value = _importlib.import_module(f"proxcy.{name}")
    elif name in _LAZY:
        value = getattr(_importlib.import_module(f"proxcy.{_LAZY[name]}"), name)
    else:
        raise AttributeError(f"module 'proxcy' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
