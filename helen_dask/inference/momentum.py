"""Iterations on patches that are all in memory, sped up by safeguarded extrapolation."""

from collections.abc import Iterator

from helen_dask.inference.local import sweep
from helen_dask.inference.posteriors import POSTERIORS
from helen_dask.inference.priors import PRIORS
from helen_dask.inference.types import Arrays, Iterate, Patches
from helen_dask.inference.update import update
from helen_dask.settings import Settings

_PLAIN_AT_FIRST = 3


def iterate(patches: Patches, parameters: Arrays, settings: Settings) -> Iterator[Iterate]:
    """Nesterov's momentum on the prior and the patches' spectra together.

    The slow direction of plain sweeps is a common drift of all the spectra that the abundances
    make up for, so the two have to move as one. A step that lowers the objective is thrown away.
    """
    sweeps = 2 if POSTERIORS[settings.posterior].covariance_is_response else 1

    def advance(state: Arrays | None, parameters: Arrays) -> Iterate:
        state, sums = sweep(patches, state, parameters, settings, sweeps)
        return Iterate(update(parameters, sums, settings), state, sums)

    earlier = now = advance(None, parameters)
    run = -_PLAIN_AT_FIRST
    while True:
        yield now
        run += 1
        if settings.accelerate and run > 0:
            trial = advance(*_extrapolated(earlier, now, run / (run + 3), settings))
            if trial.step.elbo >= now.step.elbo:
                earlier, now = now, trial
                continue
            run //= 4
        earlier, now = now, advance(now.state, now.step.parameters)


def _extrapolated(
    earlier: Iterate, now: Iterate, weight: float, settings: Settings
) -> tuple[Arrays, Arrays]:
    prior = PRIORS[settings.prior](now.step.parameters)
    name = prior.drifting_state
    state = now.state | {name: prior.carry(now.state[name], earlier.state[name], weight)}
    return state, now.step.parameters | prior.extrapolate(earlier.step.parameters, weight)
