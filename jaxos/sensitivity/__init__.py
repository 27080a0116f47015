"""Derivatives: pure functions for JAX to transform, and sensitivities with error bars."""
