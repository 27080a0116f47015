"""Learning a value function: the kinds of fit, their training, and the martingale of a fit."""
