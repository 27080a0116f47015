"""Stopping on a fixed set of paths, where there is no simulator to branch them with.

`solving` is the entry, and `backward` the method. `tables` reads files and data frames,
for `jaxos paths` and for `from_tables.read_paths`.
"""
