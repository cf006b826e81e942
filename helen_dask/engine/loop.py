"""Iterations that carry the patches' state: on the sample, or from the start on all chunks."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from helen_dask import inference
from helen_dask.engine.blocks import Blocks
from helen_dask.engine.checkpoint import (
    Checkpoints,
    Run,
    chunk_file,
    load_groups,
)
from helen_dask.engine.chunks import Packed
from helen_dask.engine.cluster import client_threads
from helen_dask.engine.passes import Visited, tally
from helen_dask.engine.plan import Place
from helen_dask.engine.progress import Progress
from helen_dask.inference.types import Arrays, Iterate, Patches, Step
from helen_dask.settings import Settings

_LONGEST_LINEAGE = 25  # iterations that the loss of a worker can make the scheduler replay


def report(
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
    with ThreadPoolExecutor(client_threads()) as pool:
        for now in inference.iterate(sample, run.arrays["parameters"], settings, past, pool.map):
            run.arrays |= _stored("earlier_", earlier or now) | _stored("", now)
            run.sample_elbo.append(now.step.elbo)
            run.change, run.momentum_run, earlier = now.step.change, now.run, now
            run.warm_converged = run.change < settings.tol
            stage = "iteration" if run.covers else "warm start, iteration"
            report(progress, stage, run, run.sample_elbo, settings.max_iter, finished())
            if finished():
                break
            if checkpoints.due():
                checkpoints.save(run)
    needed = ("parameters", "sums", "state") if run.covers else ("parameters",)
    run.arrays = {name: run.arrays[name] for name in needed}
    checkpoints.save(run)


def shared_out(run: Run, numbers: np.ndarray) -> Blocks:
    """The sample was the whole cube, so its state is the chunks'. `numbers` are its patches'."""
    plan, state = run.plan, run.arrays["state"]
    rows, columns = np.divmod(numbers, plan.patches[1])
    dates, rows = np.divmod(rows, plan.patches[0])
    rows = dates * plan.counts[0] + rows * plan.patch_size // plan.rows
    columns = columns * plan.patch_size // plan.columns
    run.places = sorted(set(zip(rows.tolist(), columns.tolist(), strict=True)))
    makers: dict[Place, Any] = {}
    for place in run.places:
        own = (rows == place[0]) & (columns == place[1])
        found = {"state": {name: values[own] for name, values in state.items()}}
        makers[place] = partial(Visited, None, found)
    return Blocks.build("state", makers)


def state_of(place: Place, swept: Visited | None, folder: str | None) -> Arrays | None:
    if swept is not None:
        return swept.found.get("state")
    return load_groups(chunk_file(folder, place), "state").get("state") if folder else None


def _sweep(
    place: Place,
    packed: Packed,
    swept: Visited | None = None,
    *,
    parameters: Arrays,
    settings: Settings,
    load_from: str | None,
) -> Visited:
    if not len(packed.positions):
        return Visited(None, {})
    state = state_of(place, swept, load_from)
    state, sums = inference.sweep(packed.patches, state, parameters, settings, 1)
    return Visited(None, {"state": state, "sums": sums})


def iterate_on_cube(
    run: Run, blocks: Blocks, settings: Settings, checkpoints: Checkpoints, progress: Progress
) -> Blocks | None:
    """Returns the state of the chunks with data, or None if that is in the run's state folder.

    An iteration that is checkpointed hands its state on through files, which also cuts the
    scheduler's lineage. A streamed cube does so every time, to keep the state out of memory.
    """
    held: Blocks | None = None
    took, unsaved = 0.0, 0

    def finished() -> bool:
        return len(run.elbo) >= settings.max_iter or (bool(run.elbo) and run.change < settings.tol)

    while not finished():
        began, stage = time.monotonic(), f"iteration {len(run.elbo) + 1}"
        saving = checkpoints.due(took) or not run.plan.in_memory or unsaved + 1 >= _LONGEST_LINEAGE
        name = f"state-{len(run.elbo) + 1}"
        save_to = checkpoints.path(name) if saving and checkpoints.folder else None
        load_from = run.state_folder and checkpoints.path(run.state_folder)
        parameters = run.arrays["parameters"]
        each = partial(_sweep, parameters=parameters, settings=settings, load_from=load_from)
        swept = blocks.map("sweep", each, *filter(None, [held]))
        swept = swept if save_to else swept.persist()
        found = tally(swept, progress, stage, folder=save_to)
        run.places, blocks = found.places, blocks.only(found.places)
        held = None if save_to else swept.only(found.places)

        step = inference.update(parameters, found.sums, settings)
        run.arrays |= {"parameters": step.parameters, "sums": found.sums}
        run.elbo.append(step.elbo)
        run.change, took = step.change, time.monotonic() - began
        unsaved = 0 if save_to else unsaved + 1
        if save_to:
            run.state_folder = name
            checkpoints.save(run)
        report(progress, "iteration", run, run.elbo, settings.max_iter, finished())
    return held
