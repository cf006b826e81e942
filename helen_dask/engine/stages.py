"""The two stages that the loop runs: iterating to convergence, and the passes that follow it."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from helen_dask.engine.checkpoint import STATE_PREFIX, Checkpoints, FitRecord, History, JobRecord
from helen_dask.engine.chunk_array import ChunkArray
from helen_dask.engine.chunks import Chunk
from helen_dask.engine.loop import Pass, PassResult, Sink, Solved, saved_state
from helen_dask.engine.progress import Progress
from helen_dask.engine.rare import RareSearch
from helen_dask.engine.sample import Sample
from helen_dask.engine.sample_maps import maps_differ
from helen_dask.engine.solver import ChunkSolver
from helen_dask.inference.method import GlobalUpdate
from helen_dask.inference.methods import method_for
from helen_dask.inference.starts.begin import Start

_LONGEST_LINEAGE = 25  # iterations that the loss of a worker can make the scheduler replay
_MOST_AUTOMATIC_PASSES = 3
# A larger cube gives its misfit's covariance from a part of each patch, down to one pixel in seven.
_PIXELS_FOR_ANOMALIES, _SPARSEST = 300_000, 7


@dataclass
class Convergence:
    """Iterations that carry the patches' state along, until the parameters stop changing.

    The chunks are the sample's, or with `sample_pixels=0` the cube's. A pass that is checkpointed
    hands the state on through files, which also cuts the scheduler's lineage.
    """

    job: JobRecord
    fit: FitRecord
    chunks: ChunkArray[Chunk]
    checkpoints: Checkpoints
    progress: Progress
    label: str
    state: Solved | None = None
    _saving_to: str | None = None  # the name of the folder that the present pass fills
    _unsaved: int = 0  # passes since the last that filled one
    _began: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        if folder := self.fit.state_folder and self.checkpoints.path(self.fit.state_folder):
            self.state = saved_state(folder, self.chunks.indices)

    @property
    def finished(self) -> bool:
        settings, history = self.fit.start.settings, self.fit.convergence
        return history.change < settings.tol or len(history.elbo) >= settings.max_iter

    def next_pass(self) -> Pass | None:
        if self.finished:
            return None
        fit, settings, momentum = self.fit, self.fit.start.settings, self.fit.momentum
        parameters = momentum.extrapolate(fit.parameters, settings) if momentum else fit.parameters
        sweeps = (
            method_for(parameters, settings).sweeps_per_iteration if settings.sample_pixels else 1
        )
        weight = momentum.weight if momentum else None
        solver = ChunkSolver(parameters, settings, sweeps, keeps_state=True, momentum=weight)
        number = len(fit.convergence.elbo) + 1
        sink = self._sink(f"{STATE_PREFIX}{number}" + "-extrapolated" * bool(weight))
        return Pass(f"{self.label} {number}", self.chunks, solver, sink, self.state)

    def _sink(self, name: str) -> Sink:
        took, self._began = time.monotonic() - self._began, time.monotonic()
        too_large = not (self.fit.start.settings.sample_pixels or self.job.plan.fits_in_memory)
        due = self.checkpoints.is_due(took) or too_large or self._unsaved + 1 >= _LONGEST_LINEAGE
        folder = self.checkpoints.path(name) if due else None
        self._saving_to = folder and name
        return Sink(folder=folder) if folder else Sink(ChunkArray.persist)

    def record(self, result: PassResult, update: GlobalUpdate) -> None:
        _, solved, summary = result
        fit, history, settings = self.fit, self.fit.convergence, self.fit.start.settings
        if fit.momentum:
            gain = update.elbo - history.elbo[-1] if history.elbo else 0.0
            fit.momentum = fit.momentum.after(fit.parameters, gain, settings)
            if fit.momentum.failed:
                return
        fit.parameters, fit.statistics = update.parameters, summary.statistics
        history.elbo.append(update.elbo)
        history.change = update.change
        self.chunks = self.chunks.select(summary.chunks_with_data)
        if not settings.sample_pixels:
            self.job.chunks = self.chunks.indices
        self.state, self._unsaved = solved, self._unsaved + 1
        if folder := self._saving_to and self.checkpoints.path(self._saving_to):
            self.state, self._unsaved = saved_state(folder, self.chunks.indices), 0
            fit.state_folder = self._saving_to
            self.checkpoints.save(self.job)
        _report(self.progress, self.label, history, settings.max_iter, self.finished)


class Restart(NamedTuple):
    """A sample that holds a rare material, and the start that it gave."""

    sample: Sample
    start: Start


@dataclass
class FullPasses:
    """Passes over the whole cube, after the sample has converged. Each solves its patches afresh.

    The last one makes the maps, so the model stays as it was when that one began. By default the
    first is the last, unless its update would change the maps or it turns up a rare material.
    """

    job: JobRecord
    fit: FitRecord
    chunks: ChunkArray[Chunk]
    checkpoints: Checkpoints
    progress: Progress
    sample_chunks: ChunkArray[Chunk]
    map_pass: Callable[[str], Pass]  # a pass that makes the maps, given a name for its folder
    search: RareSearch | None
    restart_with: Callable[[Sample], Restart | None]
    ending: PassResult | Restart | None = None

    @property
    def _makes_maps(self) -> bool:
        history, settings = self.fit.full_passes, self.fit.start.settings
        return settings.full_iterations in ("auto", len(history.elbo) + 1) or (
            history.change < settings.tol
        )

    def next_pass(self) -> Pass | None:
        if self.ending:
            return None
        parameters, settings, plan = self.fit.parameters, self.fit.start.settings, self.job.plan
        number = len(self.fit.full_passes.elbo) + 1
        if self._makes_maps:
            work = self.map_pass(f"pass-{number}")
        else:
            sweeps = method_for(parameters, settings).intermediate_sweeps
            sink = Sink(folder=self.checkpoints.path(f"pass-{number}"))
            chunks = self.chunks.select(self.job.chunks)
            work = Pass("", chunks, ChunkSolver(parameters, settings, sweeps), sink)
        step = min(max(plan.height * plan.width // _PIXELS_FOR_ANOMALIES, 1), _SPARSEST)
        solver = work.solver._replace(anomaly_step=step, search=self.search)
        return work._replace(label=f"pass {number} over the cube", solver=solver)

    def record(self, result: PassResult, update: GlobalUpdate) -> None:
        summary = result.summary
        fit, history, settings = self.fit, self.fit.full_passes, self.fit.start.settings
        self.job.chunks, self.search, last = summary.chunks_with_data, None, self._makes_maps
        if self.job.sample:
            self.job.sample.searched = True
        if summary.novel and (restart := self.restart_with(summary.novel)):
            self.ending = restart
            return
        history.elbo.append(update.elbo)
        history.change, fit.statistics = update.change, summary.statistics
        automatic = settings.full_iterations == "auto"
        most = _MOST_AUTOMATIC_PASSES if automatic else settings.full_iterations
        _report(self.progress, "pass", history, most, True)
        if automatic and len(history.elbo) < most:
            last = not maps_differ(self.sample_chunks, fit.parameters, update.parameters, settings)
        if last:
            self.ending = result
        else:
            fit.parameters = update.parameters
            self.checkpoints.save(self.job)


def _report(progress: Progress, label: str, history: History, most: int, last: bool) -> None:
    detail = f"change {history.change:.1e}, objective {history.elbo[-1]:.4f}"
    progress.step(label, len(history.elbo), most, detail, always=last or len(history.elbo) == 1)
