"""The contract with users: what a problem is, and the noise that drives it.

Nothing here solves anything.
"""
