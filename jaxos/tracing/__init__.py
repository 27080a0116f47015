"""A user's functions as the library runs them: checked, measured, batched and watched for faults.

A user writes `step` and `reward` for one path. JAX traces each to a jaxpr, a list of equations that
each apply one primitive. This folder reads those jaxprs, and runs them again in other ways.

| module | job |
| --- | --- |
| `path` | calls the user's functions on one path, and checks what they return |
| `facts`, `graphs` | read off the jaxprs what a problem costs, and what depends on what |
| `recording` | traces the functions once for each call, and hashes what they lower to |
| `checked` | holds a problem with its facts, which is all that the folders above accept |
| `batched`, `dynamics` | run the functions on batches of paths |
| `draws`, `lineages` | find the random numbers that a step draws from keys, and replace them |
| `source` | makes any step a function of uniform 32-bit words |
| `inner_samples`, `importance` | choose those words: evenly spread, or with a drift shift |
| `roundoff`, `breaks` | bound a function's rounding; find the dates of its abrupt changes |
| `faults` | finds the function and the date behind a NaN |
| `jaxprs`, `primitives` | the tools that the others share, and all that they assume of primitives |
"""
