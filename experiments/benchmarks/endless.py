"""Two problems with no last date."""

import jaxos


def revert(x, z, t, params):
    return 0.9 * x + z


def draw(x, u, t, params):
    return u


def penalty(x, t, params):
    return -1.0


def the_state(x, t, params):
    return x


def the_params(params):
    return params


def abandoning(discount=0.95):
    """A project pays a reverting profit, and costs 1 to close. No discount compiles anew."""
    return jaxos.Problem(
        init=0.0,
        step=revert,
        reward=penalty,
        steps=None,
        params=discount,
        discount=the_params,
        running=the_state,
    )


def offers(discount=0.95):
    """Uniform offers, of which one can be taken."""
    return jaxos.Problem(
        init=0.0, step=draw, reward=the_state, steps=None, noise=jaxos.Uniform(), discount=discount
    )
