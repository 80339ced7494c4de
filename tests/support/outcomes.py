"""What a sweep must show. An outcome in capitals is a wrong answer."""

from collections import Counter


def demand(outcomes, finished):
    """No wrong answer, and at least this share solved or proved infeasible, nearly all checked."""
    counts = Counter(outcomes.values())
    ends = "converged", "infeasible", "no reference"
    short = [seed for seed, name in outcomes.items() if name not in ends]
    print(dict(counts), "unfinished:", short)
    assert not {seed: name for seed, name in outcomes.items() if name.isupper()}
    assert counts["converged"] > counts["infeasible"]
    assert counts["no reference"] <= 1 + 0.05 * len(outcomes)
    assert (len(outcomes) - len(short)) / len(outcomes) >= finished, short
