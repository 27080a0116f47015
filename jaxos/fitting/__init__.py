"""The warm start: a learned value function, and the martingale that it gives."""
