"""The expansion of Chen and Goldberg: its recursion, the kernels that sample it, and `expand`."""
