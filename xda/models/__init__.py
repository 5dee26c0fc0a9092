"""Built-in models. Any callable ``model(state, times) -> Dataset`` serves as well."""

from xda.models.lorenz import Lorenz63, Lorenz96
from xda.models.speedy import Speedy

__all__ = ["Lorenz63", "Lorenz96", "Speedy"]
