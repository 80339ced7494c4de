"""Checks of constructor arguments, which scikit-learn's conventions put off until ``fit``."""

from collections import Counter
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


def _labels(value: Any, names: Sequence[Any]) -> list[Any] | None:
    """The index of a Series or the columns of a frame, if they are meant as some of `names`."""
    if not hasattr(value, "keys") or isinstance(names, range):
        return None
    keys, known = list(value.keys()), set(names)
    # Integers that are not all names are just the default index.
    if known.issuperset(keys) or any(isinstance(key, str) and key in known for key in keys):
        return keys
    return None


def in_order(value: Any, names: Sequence[Any], argument: str) -> Any:
    """A Series, or a frame's columns, in the order of `names` if it is labelled with them."""
    keys = None if isinstance(value, Mapping) else _labels(value, names)
    if keys is None or keys == list(names):
        return value
    if len(keys) != len(names) or set(keys) != set(names):
        extra, missing = Counter(keys) - Counter(names), Counter(names) - Counter(keys)
        fault = (
            f"lacks {next(iter(missing))!r}" if missing else f"has an extra {next(iter(extra))!r}"
        )
        raise ValueError(
            f"{argument} is matched by its labels, but {fault}. Pass an array to go by position."
        )
    return np.asarray(value)[..., np.argsort(positions(keys, names, argument))]


def per_feature(value: Any, names: Sequence[Any], argument: str, default: float) -> Array:
    """A fresh array from None, a number, one number a feature, or numbers by column name."""
    result = np.full(len(names), default)
    if value is None:
        return result
    keys = list(value) if isinstance(value, Mapping) else _labels(value, names)
    if keys is not None:
        if len(set(keys)) < len(keys):
            raise ValueError(f"{argument} names a column more than once.")
        values = _checks.numbers([value[key] for key in keys], argument, infinite=True)
        result[positions(keys, names, argument)] = values
        return result
    if isinstance(value, list | tuple) and np.isinf(default):  # SciPy's way to leave an end open
        value = [default if item is None else item for item in value]
    value = _checks.numbers(value, argument, infinite=True)
    if np.shape(value) not in ((), result.shape):
        raise ValueError(
            f"{argument} must be a number, or have one for each of the {len(names)} features; "
            f"got shape {np.shape(value)}."
        )
    result[:] = value
    return result
