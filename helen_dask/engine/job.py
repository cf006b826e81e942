"""A whole fit: plan, sample, start, converge, and make the maps.

Each step is skipped if the job's checkpoint is already past it.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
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
from helen_dask.engine.compiling import load_for_start, start_compiling, wait_for
from helen_dask.engine.destinations import Destination
from helen_dask.engine.identity import Identity
from helen_dask.engine.local_copy import copied_chunks
from helen_dask.engine.loop import Pass, PassResult, Solved, iterate, run_pass
from helen_dask.engine.model import FittedModel
from helen_dask.engine.origins import origin_of, stage
from helen_dask.engine.outcome import model_so_far, warnings_of
from helen_dask.engine.plan import ChunkIndex, Plan
from helen_dask.engine.progress import Progress
from helen_dask.engine.rare import RareSearch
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
from helen_dask.kernels.ahead import OF_EVERY_METHOD, OF_LOW_RANK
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
    # Set as the job gets to them.
    _record: JobRecord = field(init=False)
    _cube: ChunkArray[Chunk] = field(init=False)
    _sample: Sample = field(init=False)
    _sample_chunks: ChunkArray[Chunk] = field(init=False)
    _fit: FitRecord = field(init=False)
    _mapped: FittedModel = field(init=False)  # the model of the latest pass that made maps

    def run(self) -> tuple[FittedModel, Plan, PassResult]:
        """The model, the plan, and the pass that sent the maps to the destination."""
        self._record = record = self._plan_or_resume()
        search = self._sample_and_start(*self._open())
        if self._iterates_on_every_patch:
            ending: PassResult | Restart = self._converge_and_map()
        else:
            ending = self._warm_start_and_full_passes(search)
        while isinstance(ending, Restart):
            self._start_again(ending)
            ending = self._warm_start_and_full_passes(search=None)
        history = model_so_far(self._fit, self.series).history
        found = warnings_of(record, self._fit, self.series, self._sample, self._sample_chunks)
        model = self._mapped._replace(history=history, warnings=[*self.warned, *found])
        return model, record.plan, ending

    @property
    def _iterates_on_every_patch(self) -> bool:
        """Whether the iterations cover the whole cube, so that no full passes follow."""
        sample = self._record.sample
        return not self.asked.sample_pixels or bool(sample and sample.is_whole_cube)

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

    def _open(self) -> tuple[Reader, Route]:
        record, plan, folder = self._record, self._record.plan, self.checkpoints.folder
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
            self._cube = copied_chunks(reader, folder + "/copy", self.progress)
        else:
            cube = reader.chunks().select(record.chunks or reader.parts)
            self._cube = cube.map("pack", _packed).persist() if route.keeps else cube
        return reader, route

    # Sample and start.

    def _sample_and_start(self, reader: Reader, route: Route) -> RareSearch | None:
        """Returns the search for rare materials that is left to the first pass, if any.

        The workers draw the sample, and this process makes the start. Each side meanwhile does
        what the steps after that will need.
        """
        record, search = self._record, None
        try:
            with ThreadPoolExecutor(1) as meanwhile:
                meanwhile.submit(load_for_start)
                self._load_or_draw_sample(reader, route)
                compiling = start_compiling(OF_EVERY_METHOD)
                if record.sample and not record.sample.searched:
                    search = meanwhile.submit(self._search_beyond, self._sample)
                self._fit = record.fit or self._begin_fit(self._start(self._sample))
        except InputError as error:
            # Unless it was an outage, there is nothing to resume, and the next try will differ.
            if record.fit is None and not isinstance(error, OutageError):
                self.checkpoints.remove(CHECKPOINT)
            raise
        is_low_rank = self._fit.start.settings.posterior == "ep"
        wait_for(compiling + start_compiling(OF_LOW_RANK * is_low_rank))
        return search.result() if search else None

    def _load_or_draw_sample(self, reader: Reader, route: Route) -> None:
        """A small cube is searched for rare materials now, and a large one in its first pass."""
        record = self._record
        if record.sample and (file := self.checkpoints.path(record.sample.file)):
            self._sample = Sample(**load_groups(file)["sample"])
            self._sample_chunks = self._sample.chunks()
            return
        sample, is_whole_cube = draw_sample(reader, self._cube, route, self.asked, self.progress)
        record.chunks = self._cube.indices
        search_now = is_small(self.series) or not self.asked.sample_pixels
        if search_now and not is_whole_cube:
            search = self._search_beyond(sample)
            found = self._cube.map("search", search.in_chunk)
            if novel := found.reduce(search.keep_best, self.progress, "rare materials"):
                sample = sample.join(novel).in_raster_order()
        searched = is_whole_cube or search_now or not rare.has_room(self.asked, self.known)
        self._keep_sample(sample, SampleRecord("sample.npz", is_whole_cube, searched))

    def _search_beyond(self, sample: Sample) -> RareSearch:
        return RareSearch.beyond(sample, self.asked, self._record.plan)

    def _keep_sample(self, sample: Sample, kept: SampleRecord) -> None:
        self._record.sample, self._sample, self._sample_chunks = kept, sample, sample.chunks()
        if file := self.checkpoints.path(kept.file):
            save_groups(file, {"sample": sample._asdict()})

    def _start(self, sample: Sample) -> Start:
        start = begin(sample.patches, self.asked, self.known, self.series.wavelengths, _run_on_dask)
        named = {"library": self.library_name} if self.library_name else {}
        return start._replace(notes=start.notes | named)

    def _begin_fit(self, start: Start) -> FitRecord:
        settings, notes = start.settings, start.notes
        momentum = Momentum.start(start.parameters, settings) if settings.sample_pixels else None
        if (
            (self.asked.tol, self.asked.full_iterations) == (None, "auto")
            and not self._iterates_on_every_patch
            and start.parameters.materials.held_mean.all()
        ):
            start = start._replace(settings=replace(settings, tol=_WARM_START_TOL))
        self._record.fit = fit = FitRecord(start, start.parameters, momentum)
        for note in filter(None, map(notes.get, ("count_reason", "rescaling"))):
            self.progress.say(note)
        self.progress.say(f"model {settings.model}, because {notes['model_reason']}")
        self.checkpoints.save(self._record)
        return fit

    # Iterate, and make the maps.

    def _converge(self, chunks: ChunkArray[Chunk], label: str) -> Solved | None:
        """Returns the state that the patches end in."""
        loop = Convergence(self._record, self._fit, chunks, self.checkpoints, self.progress, label)
        iterate(loop, self.progress)
        return loop.state

    def _converge_and_map(self) -> PassResult:
        """Iterate on every patch, and make the maps from the state that they end in."""
        record, sampled = self._record, self.asked.sample_pixels
        chunks = self._sample_chunks if sampled else self._cube.select(record.chunks)
        if (state := self._converge(chunks, "iteration")) and sampled:
            state = _split_state_by_chunk(state, self._sample, record.plan)
            record.chunks = state.indices
        work = self._map_pass("maps", pending=0)
        work = work._replace(solver=work.solver._replace(sweeps=0), earlier=state)
        return run_pass(work, self.progress)

    def _warm_start_and_full_passes(self, search: RareSearch | None) -> PassResult | Restart:
        fit, sample = self._fit, self._sample_chunks
        self._converge(sample, "warm start, iteration")
        fit.state_folder = fit.momentum = None
        if not (fit.full_passes.elbo or is_small(self.series)):
            fit.parameters = with_fewer_sweeps(sample, fit.parameters, fit.start.settings)
        self.checkpoints.save(self._record)
        passes = FullPasses(
            self._record,
            fit,
            self._cube,
            self.checkpoints,
            self.progress,
            sample,
            map_pass=self._map_pass,
            search=search,
            restart_with=self._restart_with,
        )
        iterate(passes, self.progress)
        assert passes.ending
        return passes.ending

    def _map_pass(self, name: str, pending: int = 1) -> Pass:
        model, record = model_so_far(self._fit, self.series, pending), self._record
        self._mapped = self.adjust(model) if self.adjust else model
        chunks = self._cube.select(record.chunks)
        return self.destination.map_pass(self._mapped, record.plan, chunks, name)

    # A rare material.

    def _restart_with(self, novel: Sample) -> Restart | None:
        """A new start, if the novel patches hold a material that the present one lacks."""
        sample, larger = self._sample, self._sample.join(novel).in_raster_order()
        before = _endmembers(self._fit.parameters, self._fit.start.settings)
        if len(larger.numbers) == len(sample.numbers) or rare.is_explained(novel, sample, before):
            return None
        start = self._start(larger)
        after = _endmembers(start.parameters, start.settings)
        return Restart(larger, start) if rare.is_new_material(novel, before, after) else None

    def _start_again(self, restart: Restart) -> None:
        self.progress.say("found a material that the sample had missed; starting again with it")
        self.checkpoints.remove("pass-1")
        kept = SampleRecord("sample-with-rare.npz", is_whole_cube=False, searched=True)
        self._keep_sample(restart.sample, kept)
        self._fit = self._begin_fit(restart.start)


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
