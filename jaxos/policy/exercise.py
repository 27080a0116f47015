"""The names of `boundaries` and `profile` that other folders import from here."""

from jaxos.policy.boundaries import Boundary, boundary, check_scalar_state
from jaxos.policy.profile import ExerciseProfile, exercise_profile

__all__ = ["Boundary", "ExerciseProfile", "boundary", "check_scalar_state", "exercise_profile"]
