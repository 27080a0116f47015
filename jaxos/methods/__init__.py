"""The ways to fit a value function. Every call that fits takes one as `method=`."""

from jaxos.methods.chebyshev import Chebyshev
from jaxos.methods.custom import Custom
from jaxos.methods.grid import Grid
from jaxos.methods.least_squares import LeastSquares
from jaxos.methods.mean import Mean
from jaxos.methods.method import Method, Regression, Unsuitable
from jaxos.methods.network import Network
from jaxos.methods.shallow import Shallow
from jaxos.methods.spline import Spline
from jaxos.methods.table import Table

__all__ = [
    "Chebyshev",
    "Custom",
    "Grid",
    "LeastSquares",
    "Mean",
    "Method",
    "Network",
    "Regression",
    "Shallow",
    "Spline",
    "Table",
    "Unsuitable",
]
