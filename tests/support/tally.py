"""Counts what a Hypothesis test did with its examples, so that it cannot pass by skipping them."""

from collections import Counter

from hypothesis import settings

tally = Counter()


def compares(share):
    """The test must add to ``tally["compared"]`` for at least this share of its examples.

    At most a twentieth as many calls may add to ``tally["stopped short"]``.
    """

    def decorate(test):
        def counted():
            tally.clear()
            test()
            assert tally["compared"] >= share * settings().max_examples, tally
            assert tally["stopped short"] <= tally["compared"] / 20, tally

        return counted

    return decorate
