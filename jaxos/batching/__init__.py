"""Blocks, chunks, devices, progress and checkpoints: the one place that loops on the host."""
