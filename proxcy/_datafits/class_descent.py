"""Coordinate descent on Newton's model of the multinomial loss, one class at a time.

For a change d of a sample's predictors, the Hessian gives ``weight * p * (d - p' d)``, where p are
its probabilities. Within one class that is a weighted regression, which the usual sweep takes.
"""

from typing import Any

import numpy as np

from proxcy._designs.base import Design
from proxcy._quadratic.matrix_free import MatrixFreeModel
from proxcy._typing import Array


class ClassSweeper:
    """The image of a step is the change of the predictors, a row for each class, flattened.

    `members` lists each class's variables, and `designs` has their columns. `level_inverse` inverts
    the Hessian in the intercepts, or is None without them.
    """

    def __init__(
        self,
        members: list[Array],
        designs: list[Design],
        weights: Array,
        probabilities: Array,
        level_inverse: Array | None,
    ) -> None:
        self.members, self.designs, self.level_inverse = members, designs, level_inverse
        self.probabilities, self.weighted = probabilities, weights * probabilities
        self.curvatures = self.weighted * (1 - probabilities)
        self.diagonal = np.empty(sum(map(len, members)))
        self.sweepers: dict[int, Any] = {}
        for k, (own, design) in enumerate(zip(members, designs)):
            if len(own):
                centre = level_inverse is not None and self.curvatures[k].any()
                self.sweepers[k], self.diagonal[own] = design.sweeper(
                    self.curvatures[k], centre, None
                )

    def model(self) -> MatrixFreeModel:
        return MatrixFreeModel(self, self.diagonal, self.weighted.size, self.push, self.pull_back)

    def push(self, step: Array) -> Array:
        image = np.zeros(self.weighted.shape)
        for k in self.sweepers:
            image[k] = self.designs[k].matvec(step[self.members[k]])
        return image.ravel()

    def pull_back(self, image: Array) -> Array:
        changes, mean = self._with_intercepts(image)
        product = np.empty(len(self.diagonal))
        for k in self.sweepers:
            forces = self.weighted[k] * (changes[k] - mean)
            product[self.members[k]] = self.designs[k].rmatvec(forces)
        return product

    def _with_intercepts(self, image: Array) -> tuple[Array, Array]:
        """The changes d once the intercepts have followed, and each sample's ``p' d``."""
        changes = image.reshape(self.weighted.shape)
        mean = np.einsum("ki,ki->i", self.probabilities, changes)
        if self.level_inverse is None:
            return changes, mean
        forces = np.einsum("ki,ki->k", self.weighted, changes) - self.weighted @ mean
        levels = -self.level_inverse @ forces
        return changes + levels[:, None], mean + levels @ self.probabilities

    def sweep(
        self,
        l1: Array,
        l2: Array,
        lower: Array,
        upper: Array,
        tolerance: Array,
        gradient: Array,
        w: Array,
        image: Array,
        support_only: bool,
    ) -> tuple[int, int, float]:
        """As `Sweeper.sweep`."""
        changes, mean = self._with_intercepts(image)
        table, totals = np.array([l1, l2, lower, upper, tolerance, gradient, w]), np.zeros(3)
        for k, sweeper in self.sweepers.items():
            own = self.members[k]
            *fixed, moved = table.take(own, axis=1)
            forces = self.weighted[k] * (changes[k] - mean)
            totals += sweeper.sweep(*fixed, moved, forces, support_only)
            change = self.designs[k].matvec(moved - w[own])
            w[own] = moved
            image.reshape(changes.shape)[k] += change
            if self.level_inverse is not None:
                change -= forces.sum() / (self.curvatures[k].sum() or np.inf)
            mean += self.probabilities[k] * change
        return int(totals[0]), int(totals[1]), totals[2]
