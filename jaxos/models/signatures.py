"""Ready options that take the arguments of their process, so that each list is written once.

`cli.catalog` reads `option_on` from the source without running it, and follows the same rule.
"""

import functools
import inspect
from collections.abc import Callable

from jaxos.models.parts import Payoff, Process, compose
from jaxos.problem.problem import Problem


def option_on(
    process: Callable[..., Process], **defaults: float
) -> Callable[[Callable[..., Payoff]], Callable[..., Problem]]:
    """Turns a function that gives a payoff into a ready model: that payoff on `process`.

    The model has the arguments of `process`, with those of the function after `spot`.

    Args:
        defaults: For arguments of `process`, in place of its own.
    """

    def decorate(payoff: Callable[..., Payoff]) -> Callable[..., Problem]:
        own = inspect.signature(payoff).parameters
        signature = _joined(process, payoff, defaults)

        @functools.wraps(payoff)
        def model(*positional: object, **named: object) -> Problem:
            try:
                bound = signature.bind(*positional, **named)
            except TypeError as error:
                raise TypeError(f"{payoff.__name__}() {error}") from None
            bound.apply_defaults()
            given = dict(bound.arguments)
            terms = {name: given.pop(name) for name in own}
            return compose(process(**given), payoff(**terms))

        model.__signature__ = signature  # type: ignore[attr-defined]
        model.__annotations__ = {"return": Problem}
        return model

    return decorate


def _joined(
    process: Callable[..., Process], payoff: Callable[..., Payoff], defaults: dict[str, float]
) -> inspect.Signature:
    parameters = []
    for name, parameter in inspect.signature(process).parameters.items():
        parameters.append(parameter.replace(default=defaults.get(name, parameter.default)))
        if name == "spot":
            parameters.extend(inspect.signature(payoff).parameters.values())
    return inspect.Signature(parameters, return_annotation="Problem")
