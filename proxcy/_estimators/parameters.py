"""Checks of constructor arguments, which scikit-learn's conventions put off until ``fit``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from proxcy import _checks
from proxcy._typing import Array


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def choice(value: Any, name: str, options: Sequence[str]) -> str:
    if not (isinstance(value, str) and value in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")
    return value


def share(value: Any, name: str) -> float:
    value = _checks.number(value, name)
    if not 0 <= value <= 1:
        raise ValueError(f"{name} must be between 0 and 1, got {value}.")
    return value


def positions(keys: Sequence[Any], names: Sequence[Any], argument: str) -> list[int]:
    """Where each of the columns called `keys` is."""
    places = {name: j for j, name in enumerate(names)}
    unknown = [key for key in keys if key not in places]
    if unknown and isinstance(names, range):
        raise ValueError(
            f"{argument} names the column {unknown[0]!r}, but X has no column names. Pass a "
            f"DataFrame, or use positions from 0 to {len(names) - 1}."
        )
    if unknown:
        raise ValueError(f"{argument} names the column {unknown[0]!r}, which X does not have.")
    return [places[key] for key in keys]


def per_feature(value: Any, names: Sequence[Any], argument: str, default: float) -> Array:
    """A fresh array from None, a number, one number a feature, or numbers by column name."""
    result = np.full(len(names), default)
    if value is None:
        return result
    labelled = hasattr(value, "keys") and not isinstance(names, range)
    if isinstance(value, Mapping) or (labelled and set(value.keys()) <= set(names)):
        keys = list(value.keys())
        values = _checks.numbers([value[key] for key in keys], argument, infinite=True)
        result[positions(keys, names, argument)] = values
        return result
    value = _checks.numbers(value, argument, infinite=True)
    if np.shape(value) not in ((), result.shape):
        raise ValueError(
            f"{argument} must be a number, or have one for each of the {len(names)} features; "
            f"got shape {np.shape(value)}."
        )
    result[:] = value
    return result
