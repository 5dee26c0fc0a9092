"""Observations, and the operators that compute them from a state."""

from xda.observations.located import Located
from xda.observations.observations import Observations
from xda.observations.operators import Operator
from xda.observations.readers import read_observations

__all__ = ["Located", "Observations", "Operator", "read_observations"]
