"""Reads paths from files and data frames, and writes stopping dates.

`reading.read` is the entry. A file becomes a `Table`, a table becomes a `Grid` with an array
`[paths, dates]` for each quantity, and the `Recipe` makes states and rewards of those.
Where a file can be read in two ways, the reader stops and names the flag that decides.
"""
