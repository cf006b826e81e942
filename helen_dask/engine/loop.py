"""The iterations: first on the sample, in memory; then over all chunks, with a global reduction."""

import time
from functools import partial, reduce
from typing import NamedTuple

from helen_dask import inference
from helen_dask.engine.blocks import Blocks
from helen_dask.engine.checkpoint import (
    Checkpoints,
    Run,
    chunk_file,
    chunks_in,
    load_groups,
    save_groups,
)
from helen_dask.engine.chunks import Packed
from helen_dask.engine.plan import Place
from helen_dask.engine.progress import Progress
from helen_dask.inference.types import Arrays, Iterate, Patches, Step
from helen_dask.settings import Settings

_LONGEST_LINEAGE = 25  # iterations that the loss of a worker can make the scheduler replay


class Swept(NamedTuple):
    state: Arrays | None  # None where it went to a file
    sums: Arrays


def _report(
    progress: Progress, stage: str, run: Run, elbo: list[float], most: int, last: bool
) -> None:
    detail = f"change {run.change:.1e}, objective {elbo[-1]:.4f}"
    progress.step(stage, len(elbo), most, detail, always=last or len(elbo) == 1)


def _stored(name: str, one: Iterate) -> dict[str, Arrays]:
    return {
        f"{name}parameters": one.step.parameters,
        f"{name}state": one.state,
        f"{name}sums": one.sums,
    }


def _restored(run: Run, name: str) -> Iterate:
    step = Step(run.arrays[f"{name}parameters"], run.sample_elbo[-1], run.change)
    return Iterate(step, run.arrays[f"{name}state"], run.arrays[f"{name}sums"], run.momentum_run)


def warm_start(
    run: Run, sample: Patches, settings: Settings, checkpoints: Checkpoints, progress: Progress
) -> None:
    def finished() -> bool:
        return run.warm_converged or len(run.sample_elbo) >= settings.max_iter

    if finished():
        return
    past = (_restored(run, "earlier_"), _restored(run, "")) if run.sample_elbo else None
    earlier = past and past[1]
    for now in inference.iterate(sample, run.arrays["parameters"], settings, past):
        run.arrays |= _stored("earlier_", earlier or now) | _stored("", now)
        run.sample_elbo.append(now.step.elbo)
        run.change, run.momentum_run, earlier = now.step.change, now.run, now
        run.warm_converged = run.change < settings.tol
        stage = "iteration" if run.covers else "warm start, iteration"
        _report(progress, stage, run, run.sample_elbo, settings.max_iter, finished())
        if finished():
            break
        if checkpoints.due():
            checkpoints.save(run)
    needed = ("parameters", "sums", "state") if run.covers else ("parameters",)
    run.arrays = {name: run.arrays[name] for name in needed}
    checkpoints.save(run)


def state_of(place: Place, swept: Swept | None, folder: str | None) -> Arrays | None:
    if swept is not None:
        return swept.state
    return load_groups(chunk_file(folder, place), "state")["state"] if folder else None


def _sweep(
    place: Place,
    packed: Packed,
    swept: Swept | None = None,
    *,
    parameters: Arrays,
    settings: Settings,
    load_from: str | None,
    save_to: str | None,
) -> Swept:
    sweeps = None if settings.sample_pixels else 1
    state, sums = inference.sweep(
        packed.patches, state_of(place, swept, load_from), parameters, settings, sweeps
    )
    if save_to is None:
        return Swept(state, sums)
    save_groups(chunk_file(save_to, place), {"state": state, "sums": sums})
    return Swept(None, sums)


def _saved_sums(location: str) -> Swept:
    return Swept(None, load_groups(location, "sums")["sums"])


def _sums(swept: Swept) -> Arrays:
    return swept.sums


def add_sums(first: Arrays, second: Arrays) -> Arrays:
    return {name: value + second[name] for name, value in first.items()}


def full_iterations(
    run: Run, blocks: Blocks, settings: Settings, checkpoints: Checkpoints, progress: Progress
) -> Blocks | None:
    """Returns the chunks' state, or None if that is in the run's state folder.

    An iteration that is checkpointed hands its state on through files, which also cuts the
    scheduler's lineage. A streamed cube does so every time, to keep the state out of memory.
    """
    most = settings.full_iterations if settings.sample_pixels else settings.max_iter
    held: Blocks | None = None
    took, unsaved = 0.0, 0

    def finished() -> bool:
        return len(run.elbo) >= most or (bool(run.elbo) and run.change < settings.tol)

    while not finished():
        began, stage = time.monotonic(), f"iteration {len(run.elbo) + 1}"
        saving = checkpoints.due(took) or not run.plan.in_memory or unsaved + 1 >= _LONGEST_LINEAGE
        name = f"state-{len(run.elbo) + 1}"
        save_to = checkpoints.path(name) if saving and checkpoints.folder else None
        load_from = run.state_folder and checkpoints.path(run.state_folder)
        parameters = run.arrays["parameters"]
        each = partial(
            _sweep, parameters=parameters, settings=settings, load_from=load_from, save_to=save_to
        )
        swept = blocks.map("sweep", each, *filter(None, [held]))
        if save_to is None:
            held = swept.persist()
            sums = held.reduce(add_sums, _sums, progress, stage)
        else:
            sums = _finish_saved_pass(swept, save_to, progress, stage)
            held, run.state_folder = None, name

        step = inference.update(parameters, sums, settings)
        run.arrays |= {"parameters": step.parameters, "sums": sums}
        run.elbo.append(step.elbo)
        run.change, unsaved, took = (
            step.change,
            0 if save_to else unsaved + 1,
            time.monotonic() - began,
        )
        if save_to:
            checkpoints.save(run)
        _report(progress, "iteration", run, run.elbo, most, finished())
    return held


def _finish_saved_pass(swept: Blocks, folder: str, progress: Progress, stage: str) -> Arrays:
    """Chunks that an interrupted run had already saved are not swept again."""
    done = chunks_in(folder)
    saved = (
        Blocks.build(
            "saved",
            {place: partial(_saved_sums, chunk_file(folder, place)) for place in sorted(done)},
        )
        if done
        else None
    )
    left = [place for place in swept.places if place not in done]
    parts = filter(None, [saved, swept.only(left) if left else None])
    return reduce(add_sums, (part.reduce(add_sums, _sums, progress, stage) for part in parts))
