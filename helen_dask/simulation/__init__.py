"""Scenes whose truth is known, and the scores of a result against it."""

from helen_dask.simulation.scores import score
from helen_dask.simulation.semi_real import simulate_from
from helen_dask.simulation.synthetic import simulate

__all__ = ["score", "simulate", "simulate_from"]
