"""`solve`: fit a value function, bound the optimum from both sides, and spend where the width is.

`driver` is the place to start. It takes its fits from `candidates`, runs `pilots`, and asks
`forecast` what a longer run would give. A `Goal`, such as the one in `confidence`, says what kind
of interval it is after.
"""
