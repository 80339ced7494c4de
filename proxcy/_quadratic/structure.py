"""Tells `minimize` whether a function has an exact solver in a metric."""

from types import SimpleNamespace

from proxcy._quadratic.scaled_prox import is_exact
from proxcy.functions import Function
from proxcy.functions._penalty import terms_of


def structure_of(h: Function, shape: tuple[int, ...]) -> SimpleNamespace:
    return SimpleNamespace(others=not is_exact(terms_of(h, shape)))
