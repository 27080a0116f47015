"""The maturity of a process whose contract also has times in years.

A process holds its times as fractions of `params["maturity"]`. Evenly spaced dates are meant to
move with it. A dividend's time or a listed date is not, so a model with any keeps its maturity.
"""

import math

from jaxos.models.arguments import Domain
from jaxos.models.parameters import Parameters, Params
from jaxos.problem.problem import Check, Partial


def hold_maturity(params: Parameters, *, listed_dates: bool = False) -> tuple[Check, ...]:
    """Narrow the maturity's range to its value if any time is in years, and give its check."""
    in_years: list[str] = [name for name in ("cash_dividends", "drops") if name in params.values]
    if listed_dates:
        in_years.append("dates")
    if not in_years:
        return ()
    maturity = float(params.values["maturity"])
    params.keep("maturity", maturity, Domain(maturity, maturity))
    return (Partial(_check_unmoved, maturity, " and ".join(in_years)),)


def _check_unmoved(maturity: float, in_years: str, p: Params) -> None:
    if not math.isclose(p["maturity"], maturity, rel_tol=1e-6):
        raise ValueError(
            f"maturity is {p['maturity']:g} in params, but the times of {in_years} were laid out "
            f"for {maturity:g}. Make the model again for each maturity."
        )
