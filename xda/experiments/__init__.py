"""Experiments that judge a method against a known truth."""

from xda.experiments.twins import Twin, speedy_twin, twin

__all__ = ["Twin", "speedy_twin", "twin"]
