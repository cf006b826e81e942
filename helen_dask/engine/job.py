"""A whole fit: plan, sample, start, converge, and make the maps.

Each step is skipped if the job's checkpoint is already past it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask
import numpy as np

from helen_dask.engine import rare
from helen_dask.engine.archives import load_groups, save_groups
from helen_dask.engine.checkpoint import Checkpoints, FitRecord, JobRecord, SampleRecord
from helen_dask.engine.chunk_array import ChunkArray
from helen_dask.engine.chunks import Chunk
from helen_dask.engine.cluster import resources
from helen_dask.engine.compiling import compiling_here, start_compiling, wait_for
from helen_dask.engine.destinations import Destination
from helen_dask.engine.identity import Identity
from helen_dask.engine.local_copy import copied_chunks
from helen_dask.engine.loop import Pass, PassResult, Solved, iterate, run_pass
from helen_dask.engine.model import FittedModel
from helen_dask.engine.origins import origin_of, stage
from helen_dask.engine.outcome import model_so_far, warnings_of
from helen_dask.engine.plan import ChunkIndex, Plan
from helen_dask.engine.progress import Progress
from helen_dask.engine.reading import Reader
from helen_dask.engine.route import Route, choose_route, is_small, plan_for
from helen_dask.engine.sample import Sample, draw_sample
from helen_dask.engine.sample_maps import with_fewer_sweeps
from helen_dask.engine.solver import ChunkResult
from helen_dask.engine.stages import Convergence, FullPasses, Restart
from helen_dask.errors import InputError
from helen_dask.inference.additions.momentum import Momentum
from helen_dask.inference.method import LocalState
from helen_dask.inference.methods import method_for
from helen_dask.inference.parameters import Parameters
from helen_dask.inference.records import concatenate, select
from helen_dask.inference.starts.begin import Start, begin
from helen_dask.inference.types import KnownSpectra
from helen_dask.io.cubes.series import Series
from helen_dask.io.locations.outages import OutageError
from helen_dask.io.stores.output import CHECKPOINT
from helen_dask.kernels.ahead import OF_EVERY_METHOD, OF_LOW_RANK, OF_THE_START
from helen_dask.settings import Settings

# With the spectra held, the sample teaches only the noise, and a per cent of that changes no map.
_WARM_START_TOL = 1e-2
_KEPT = {"memory": "kept in memory", "disk": "copied beside the output", None: "streamed"}


@dataclass
class Job:
    series: Series
    asked: Settings
    known: KnownSpectra | None
    destination: Destination
    progress: Progress
    checkpoints: Checkpoints = field(default_factory=Checkpoints)
    identity: Identity = field(default_factory=dict)
    adjust: Callable[[FittedModel], FittedModel] | None = None  # such as to calibrate it
    library_name: str | None = None
    warned: Sequence[str] = ()  # before the job began; the result lists these too
    _mapped: FittedModel = field(init=False)  # the model of the latest pass that made maps

    def run(self) -> tuple[FittedModel, Plan, PassResult]:
        """The model, the plan, and the pass that sent the maps to the destination."""
        record = self._plan_or_resume()
        reader, route, cube = self._open(record)
        try:
            with compiling_here(OF_THE_START):
                sample = self._sample(record, reader, route, cube)
            compiling = start_compiling(OF_EVERY_METHOD)  # while this process makes the start
            fit = record.fit or self._begin_fit(record, self._start(sample))
        except InputError as error:
            # Unless it was an outage, there is nothing to resume, and the next try will differ.
            if record.fit is None and not isinstance(error, OutageError):
                self.checkpoints.remove(CHECKPOINT)
            raise
        wait_for(compiling + start_compiling(OF_LOW_RANK * (fit.start.settings.posterior == "ep")))
        while True:
            sample_chunks = sample.chunks()
            if self._iterates_on_every_patch(record):
                last = self._converge_and_map(record, fit, sample, sample_chunks, cube)
                break
            self._warm_start(record, fit, sample_chunks)
            ending = self._full_passes(record, fit, sample, sample_chunks, cube)
            if isinstance(ending, PassResult):
                last = ending
                break
            sample, fit = self._start_again(record, ending)
        history = model_so_far(fit, self.series).history
        warnings = [*self.warned, *warnings_of(record, fit, self.series, sample, sample_chunks)]
        return self._mapped._replace(history=history, warnings=warnings), record.plan, last

    def _iterates_on_every_patch(self, record: JobRecord) -> bool:
        """Whether the iterations cover the whole cube, so that no full passes follow."""
        return not self.asked.sample_pixels or bool(record.sample and record.sample.is_whole_cube)

    # Plan and open.

    def _plan_or_resume(self) -> JobRecord:
        n_known = len(set(self.known.names)) if self.known else 0
        plan = plan_for(self.series, self.asked, resources(), n_known)
        if not (record := self.checkpoints.load(self.identity)):
            return JobRecord(self.identity, plan)
        done = len(record.fit.convergence.elbo + record.fit.full_passes.elbo) if record.fit else 0
        self.progress.say(f"resuming after {done} iterations")
        # The chunks must stay as they were, but this cluster's memory may be another.
        record.plan = record.plan._replace(fits_in_memory=plan.fits_in_memory)
        return record

    def _open(self, record: JobRecord) -> tuple[Reader, Route, ChunkArray[Chunk]]:
        plan, folder = record.plan, self.checkpoints.folder
        origins = [origin_of(cube) for cube in self.series.cubes]
        if plan.staged and folder:
            self.progress.say("rechunking through a store")
            stores = (folder + f"/staged{date or ''}" for date in range(len(origins)))
            origins = [
                stage(o, plan, at, record.staged) for o, at in zip(origins, stores, strict=True)
            ]
            record.staged = True
            self.checkpoints.save(record)
        reader = Reader(origins, plan, self.series.good, resources())
        route = choose_route(reader, self.asked, is_small(self.series), folder)
        count = f"{len(plan.indices)} chunks" if len(plan.indices) > 1 else "one chunk"
        self.progress.say(f"{count} of {plan.rows} by {plan.columns} pixels, {_KEPT[route.keeps]}")
        if route.keeps == "disk" and folder:
            self.checkpoints.save(record)
            return reader, route, copied_chunks(reader, folder + "/copy", self.progress)
        cube = reader.chunks().select(record.chunks or reader.parts)
        return reader, route, cube.map("pack", _packed).persist() if route.keeps else cube

    # Sample and start.

    def _sample(
        self, record: JobRecord, reader: Reader, route: Route, cube: ChunkArray[Chunk]
    ) -> Sample:
        """A small cube is searched for rare materials now, and a large one in its first pass."""
        if record.sample and (file := self.checkpoints.path(record.sample.file)):
            return Sample(**load_groups(file)["sample"])
        sample, is_whole_cube = draw_sample(reader, cube, route, self.asked, self.progress)
        record.chunks, search_now = (
            cube.indices,
            is_small(self.series) or not self.asked.sample_pixels,
        )
        if search_now and not is_whole_cube:
            search = rare.RareSearch.beyond(sample, self.asked, record.plan)
            found = cube.map("search", search.in_chunk)
            if novel := found.reduce(search.keep_best, self.progress, "rare materials"):
                sample = sample.join(novel).in_raster_order()
        searched = is_whole_cube or search_now or not rare.has_room(self.asked, self.known)
        return self._keep_sample(
            record, sample, SampleRecord("sample.npz", is_whole_cube, searched)
        )

    def _keep_sample(self, record: JobRecord, sample: Sample, kept: SampleRecord) -> Sample:
        record.sample = kept
        if file := self.checkpoints.path(kept.file):
            save_groups(file, {"sample": sample._asdict()})
        return sample

    def _start(self, sample: Sample) -> Start:
        start = begin(sample.patches, self.asked, self.known, self.series.wavelengths, _run_on_dask)
        named = {"library": self.library_name} if self.library_name else {}
        return start._replace(notes=start.notes | named)

    def _begin_fit(self, record: JobRecord, start: Start) -> FitRecord:
        settings, notes = start.settings, start.notes
        momentum = Momentum.start(start.parameters, settings) if settings.sample_pixels else None
        if (
            (self.asked.tol, self.asked.full_iterations) == (None, "auto")
            and not self._iterates_on_every_patch(record)
            and start.parameters.materials.held_mean.all()
        ):
            start = start._replace(settings=replace(settings, tol=_WARM_START_TOL))
        record.fit = FitRecord(start, start.parameters, momentum)
        for note in filter(None, map(notes.get, ("count_reason", "rescaling"))):
            self.progress.say(note)
        self.progress.say(f"model {settings.model}, because {notes['model_reason']}")
        self.checkpoints.save(record)
        return record.fit

    # Iterate, and make the maps.

    def _converge_and_map(
        self,
        record: JobRecord,
        fit: FitRecord,
        sample: Sample,
        sample_chunks: ChunkArray[Chunk],
        cube: ChunkArray[Chunk],
    ) -> PassResult:
        """Iterate on every patch, and make the maps from the state that they end in."""
        chunks = sample_chunks if self.asked.sample_pixels else cube.select(record.chunks)
        converging = Convergence(record, fit, chunks, self.checkpoints, self.progress, "iteration")
        iterate(converging, self.progress)
        if (state := converging.state) and self.asked.sample_pixels:
            state = _split_state_by_chunk(state, sample, record.plan)
            record.chunks = state.indices
        work = self._map_pass(record, fit, cube, "maps", pending=0)
        work = work._replace(solver=work.solver._replace(sweeps=0), earlier=state)
        return run_pass(work, self.progress)

    def _warm_start(self, record: JobRecord, fit: FitRecord, chunks: ChunkArray[Chunk]) -> None:
        label = "warm start, iteration"
        iterate(
            Convergence(record, fit, chunks, self.checkpoints, self.progress, label), self.progress
        )
        fit.state_folder = fit.momentum = None
        if not (fit.full_passes.elbo or is_small(self.series)):
            fit.parameters = with_fewer_sweeps(chunks, fit.parameters, fit.start.settings)
        self.checkpoints.save(record)

    def _full_passes(
        self,
        record: JobRecord,
        fit: FitRecord,
        sample: Sample,
        sample_chunks: ChunkArray[Chunk],
        cube: ChunkArray[Chunk],
    ) -> PassResult | Restart:
        searched = record.sample and record.sample.searched
        passes = FullPasses(
            record,
            fit,
            cube,
            self.checkpoints,
            self.progress,
            sample_chunks,
            map_pass=partial(self._map_pass, record, fit, cube),
            search=None if searched else rare.RareSearch.beyond(sample, self.asked, record.plan),
            restart_with=partial(self._restart_with, fit, sample),
        )
        iterate(passes, self.progress)
        assert passes.ending
        return passes.ending

    def _map_pass(
        self,
        record: JobRecord,
        fit: FitRecord,
        cube: ChunkArray[Chunk],
        name: str,
        pending: int = 1,
    ) -> Pass:
        model = model_so_far(fit, self.series, pending)
        self._mapped = self.adjust(model) if self.adjust else model
        return self.destination.map_pass(
            self._mapped, record.plan, cube.select(record.chunks), name
        )

    # A rare material.

    def _restart_with(self, fit: FitRecord, sample: Sample, novel: Sample) -> Restart | None:
        """A new start, if the novel patches hold a material that the present one lacks."""
        larger = sample.join(novel).in_raster_order()
        before = _endmembers(fit.parameters, fit.start.settings)
        if len(larger.numbers) == len(sample.numbers) or rare.is_explained(novel, sample, before):
            return None
        start = self._start(larger)
        after = _endmembers(start.parameters, start.settings)
        return Restart(larger, start) if rare.is_new_material(novel, before, after) else None

    def _start_again(self, record: JobRecord, restart: Restart) -> tuple[Sample, FitRecord]:
        self.progress.say("found a material that the sample had missed; starting again with it")
        self.checkpoints.remove("pass-1")
        kept = SampleRecord("sample-with-rare.npz", is_whole_cube=False, searched=True)
        return self._keep_sample(record, restart.sample, kept), self._begin_fit(
            record, restart.start
        )


def _run_on_dask(jobs: Sequence[Callable[[], Any]]) -> list[Any]:
    return list(dask.compute(*(dask.delayed(job, pure=False, traverse=False)() for job in jobs)))


def _packed(index: ChunkIndex, chunk: Chunk) -> Chunk:
    return chunk.packed()


def _endmembers(parameters: Parameters, settings: Settings) -> np.ndarray:
    return method_for(parameters, settings).spectra()[0] * parameters.scale


def _split_state_by_chunk(state: Solved, sample: Sample, plan: Plan) -> Solved:
    """The state of a sample that is the whole cube, as that of the cube's chunks."""
    parts = state.map("state", _without_momentum).items()
    whole, (dates, rows, columns) = concatenate(parts), plan.locate(sample.numbers)
    rows, columns = dates * plan.counts[0] + rows // plan.rows, columns // plan.columns
    makers = {
        (row, column): partial(
            ChunkResult, state=select(whole, (rows == row) & (columns == column))
        )
        for row, column in sorted(set(zip(rows.tolist(), columns.tolist(), strict=True)))
    }
    return ChunkArray.build("state", makers)


def _without_momentum(index: ChunkIndex, result: ChunkResult) -> LocalState | None:
    return result.state and result.state._replace(earlier_mean=None)
