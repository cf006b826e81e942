"""Posteriors on the abundances."""

from helen_dask.inference.posteriors.active_set import ActiveSetPosterior
from helen_dask.inference.posteriors.base import Posterior
from helen_dask.inference.posteriors.dirichlet import DirichletPosterior
from helen_dask.inference.posteriors.propagation import PropagationPosterior

POSTERIORS: dict[str, type[Posterior]] = {
    "dirichlet": DirichletPosterior,
    "ep": PropagationPosterior,
    "active_set": ActiveSetPosterior,
}
