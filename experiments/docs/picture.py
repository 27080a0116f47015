"""The picture in the README: where the rule for a Bermudan put stops, and some paths."""

import jax
import report
from matplotlib import pyplot

import jaxos


def main():
    key = jax.random.key(0)
    put = jaxos.models.put()
    policy = jaxos.solve(key, put).policy
    figure, (left, right) = pyplot.subplots(
        1, 2, figsize=(10, 3.6), layout="constrained", sharey=True
    )
    jaxos.plot.region(key, put, policy, ax=left)
    left.set(ylabel="price", ylim=(22, 52), title="Where to exercise a put")
    jaxos.plot.paths(key, put, policy, y=0, ax=right)
    right.set(ylabel="", title="Twenty paths")
    report.keep(figure, "put.png")


if __name__ == "__main__":
    main()
