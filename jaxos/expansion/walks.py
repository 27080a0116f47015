"""SHIMS: use jaxos.kinds."""

from jaxos.kinds import walk
from jaxos.kinds.registry import kind_of
from jaxos.kinds.walk import Situation  # noqa


class Walk(walk.Walk):
    def follow(self, keys, count, memory=None):  # type: ignore
        return kind_of(self.dynamics.problem).follow(self, keys, count, memory)


def lives(problem):  # type: ignore
    return kind_of(problem).paths_per_lane


def turns(problem):  # type: ignore
    return kind_of(problem).dates_per_lane


def opening(dynamics, batch):  # type: ignore
    return kind_of(dynamics.problem).initial_reward(dynamics, batch)
