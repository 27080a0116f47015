"""Stopping rules with memory, and what any rule earns."""
