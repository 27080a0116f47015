"""Stopping on a fixed set of paths, where there is no simulator to branch them with.

`solving` is the entry, and `backward` the method. `tables` reads the files of `jaxos paths`.
"""
