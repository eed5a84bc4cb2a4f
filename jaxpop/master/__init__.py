"""Exact laws on a bounded set of states: through time, in the long run, and of extinction."""

from jaxpop.master.law import MasterSolution, SettledLaw
from jaxpop.master.long_run import ExtinctionTime, extinction_time, quasi_stationary, stationary
from jaxpop.master.parasites import parasite_law, parasite_limit

__all__ = [
    "ExtinctionTime",
    "MasterSolution",
    "SettledLaw",
    "extinction_time",
    "parasite_law",
    "parasite_limit",
    "quasi_stationary",
    "stationary",
]
