"""The one place that loops on the host: blocks, chunks, devices, progress and checkpoints.

A *block* is a group of paths with a key of its own. Blocks are independent, so standard errors are
taken over them. A *batch* is the blocks that one device runs side by side, and its *width* is their
number. A *chunk* is the batches that one call from the host runs. A *stage* is a piece of work with
one progress bar and one entry in a checkpoint, such as a fit or the bounds.

Callers use `runner` on the host, and `chunks` in traced code.
"""
