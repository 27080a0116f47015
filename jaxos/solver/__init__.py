"""`solve`: fit a value function, bound the optimum from both sides, and spend where the width is."""
