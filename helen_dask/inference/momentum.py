"""Iterations on patches that are all in memory, sped up by safeguarded extrapolation."""

from collections.abc import Callable, Iterable, Iterator

from helen_dask.inference.local import sweep
from helen_dask.inference.posteriors import POSTERIORS
from helen_dask.inference.priors import PRIORS
from helen_dask.inference.types import Arrays, Iterate, Patches
from helen_dask.inference.update import update
from helen_dask.settings import Settings

_PLAIN_AT_FIRST = 3


def iterate(
    patches: Patches,
    parameters: Arrays,
    settings: Settings,
    past: tuple[Iterate, Iterate] | None = None,
    each: Callable[..., Iterable[Arrays]] = map,
) -> Iterator[Iterate]:
    """Nesterov's momentum on the prior and the patches' spectra together, without end.

    The slow direction of plain sweeps is a common drift of all the spectra that the abundances
    make up for, so the two have to move as one. A step that lowers the objective is thrown away.
    Given the last two iterates as `past`, it goes on exactly as it would have.
    """
    posterior = POSTERIORS[settings.posterior]
    sweeps = 2 if posterior.covariance_is_response else 1

    def advance(state: Arrays | None, parameters: Arrays, run: int) -> Iterate:
        state, sums = sweep(patches, state, parameters, settings, sweeps, each)
        return Iterate(update(parameters, sums, settings), state, sums, run)

    if past is None:
        earlier = now = advance(None, parameters, -_PLAIN_AT_FIRST)
        yield now
    else:
        earlier, now = past
    # With every mean held there is no common drift, and momentum would only unsettle the patches.
    extrapolating = settings.accelerate and not parameters["held_mean"].all()
    while True:
        run, following = now.run + 1, None
        if extrapolating and run > 0:
            following = advance(*_extrapolated(earlier, now, run / (run + 3), settings), run)
            if not following.step.elbo >= now.step.elbo - posterior.slack:
                run, following = run // 4, None
        earlier, now = now, following or advance(now.state, now.step.parameters, run)
        yield now


def _extrapolated(
    earlier: Iterate, now: Iterate, weight: float, settings: Settings
) -> tuple[Arrays, Arrays]:
    prior = PRIORS[settings.prior](now.step.parameters)
    name = prior.drifting_state
    state = now.state | {name: prior.carry(now.state[name], earlier.state[name], weight)}
    return state, now.step.parameters | prior.extrapolate(earlier.step.parameters, weight)
