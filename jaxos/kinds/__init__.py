"""The kinds of problem, each in one file, and the checks that they all share."""
