"""The smooth side of a problem: a loss on a design."""
