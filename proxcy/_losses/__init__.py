"""Losses, row by row: value, derivatives and conjugate as functions of the linear predictor."""

from proxcy._losses.rowwise import HuberLoss, LogisticLoss, Loss, PoissonLoss

__all__ = ["HuberLoss", "LogisticLoss", "Loss", "PoissonLoss"]
