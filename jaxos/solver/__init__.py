"""`solve`: fit a value function, bound the optimum from both sides, and spend where the width is.

`search` is the place to start. It runs `fits` and `pilots`, tries `importance` sampling and other
`changes` of setting, and asks `forecast` what a longer run would give. A `Goal`, such as the one in
`confidence`, says what kind of interval it is after.
"""
