"""The horizons and the ways to decide, each in one file, and the checks that they all share."""
