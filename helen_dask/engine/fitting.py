"""The whole fit, stage by stage. Each stage is skipped if a checkpoint is already past it."""

import json
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import dask.array as da

from helen_dask import inference
from helen_dask.engine import rare
from helen_dask.engine.blocks import Blocks
from helen_dask.engine.checkpoint import Checkpoints, Run, load_groups, save_groups
from helen_dask.engine.chunks import Packed, origin_of, staged
from helen_dask.engine.cluster import resources
from helen_dask.engine.fitted import Fitted
from helen_dask.engine.loop import iterate_on_cube, report, shared_out, state_of, warm_start
from helen_dask.engine.outcome import fitted_so_far, with_cautions
from helen_dask.engine.passes import Tally, Visit, Visited, tally
from helen_dask.engine.plan import Place, Plan
from helen_dask.engine.progress import Progress
from helen_dask.engine.reading import Reader
from helen_dask.engine.result import ResultWriter
from helen_dask.engine.route import choose_route, copied, is_small, plan_for
from helen_dask.engine.sample import Drawn, draw_sample, is_drawn_from, joined
from helen_dask.errors import InputError
from helen_dask.inference.types import KnownSpectra, Start
from helen_dask.io.cubes.series import Series
from helen_dask.io.stores.output import CHECKPOINT
from helen_dask.settings import Settings

_KEPT = {"memory": "kept in memory", "disk": "copied beside the output", None: "streamed"}


def _summarised(
    place: Place, packed: Packed, swept: Visited | None = None, *, folder: str | None, visit: Visit
) -> Visited:
    return Visited(visit.maps(place, packed, state_of(place, swept, folder) or {}), {})


@dataclass
class Fitting:
    series: Series
    asked: Settings
    known: KnownSpectra | None
    progress: Progress
    checkpoints: Checkpoints = field(default_factory=lambda: Checkpoints(None, 0))
    identity: dict[str, Any] = field(default_factory=dict)
    writer: ResultWriter | None = None
    wants_maps: bool = True

    def fit(self) -> tuple[Fitted, Blocks]:
        """The model and its maps. If the last iteration could write those, it has."""
        self.run = run = self._begin_or_resume()
        self._open()
        try:
            self._draw()
            self._look_for_rare()
            if run.start is None:
                self._start(self._begin(self.sample))
        except InputError:
            if run.start is None:  # there is nothing to resume, and the next try will differ
                self.checkpoints.forget(CHECKPOINT)
            raise
        if self.asked.sample_pixels:
            self._warm_start()
        if not self.asked.sample_pixels:
            arguments = self.settings, self.checkpoints, self.progress
            maps = self._maps_of(iterate_on_cube(run, self.blocks, *arguments))
        elif run.covers:
            maps = self._maps_of(shared_out(run, self.sample.numbers))
        else:
            maps = self._full_iterations()
        return with_cautions(run, self.series), maps

    @property
    def plan(self) -> Plan:
        return self.run.plan

    @property
    def settings(self) -> Settings:
        return Settings(**(self.run.start or {})["settings"])

    def _visit(self) -> Visit:
        return Visit(self.plan, self.run.arrays["parameters"], self.settings, self.series.good)

    def _begin_or_resume(self) -> Run:
        plan = plan_for(self.series, self.asked, resources())
        if run := self.checkpoints.load(self.identity, self._holds_sample):
            self.progress.say(f"resuming after {len(run.sample_elbo) + len(run.elbo)} iterations")
            # The chunks must stay as they were, but this cluster's memory may be another.
            run.plan = run.plan._replace(in_memory=plan.in_memory)
            return run
        return Run(self.identity, plan)

    def _saved_sample(self, run: Run) -> Drawn:
        return Drawn(**load_groups(self.checkpoints.path(run.sample_file))["sample"])

    def _holds_sample(self, run: Run) -> bool:
        cube = self.series.first
        unknown = bool(run.places) and isinstance(origin_of(cube), da.Array)
        return (
            unknown
            and not self.series.dates
            and is_drawn_from(self._saved_sample(run), cube, run.plan)
        )

    def _open(self) -> None:
        run, plan, checkpoints = self.run, self.plan, self.checkpoints
        origins = [origin_of(cube) for cube in self.series.cubes]
        if plan.staged and checkpoints.folder:
            self.progress.say("rechunking through a store")
            origins = [
                staged(origin, plan, checkpoints.path(f"staged{date or ''}"), copy=not run.staged)
                for date, origin in enumerate(origins)
            ]
            run.staged = True
            checkpoints.save(run)
        self.reader = Reader(origins, plan, self.series.good, resources())
        self.route = choose_route(self.reader, self.asked, checkpoints.folder)
        chunks = f"{len(plan.places)} chunks" if len(plan.places) > 1 else "one chunk"
        self.progress.say(
            f"{chunks} of {plan.rows} by {plan.columns} pixels, {_KEPT[self.route.keeps]}"
        )
        self.blocks = self.reader.packed().only(run.places or list(self.reader.parts))
        if self.route.keeps == "memory":
            self.blocks = self.blocks.persist()
        elif self.route.keeps == "disk":
            checkpoints.save(run)
            self.blocks = copied(self.reader, self.blocks, checkpoints.path("copy"), self.progress)

    def _draw(self) -> None:
        run = self.run
        if run.places:
            self.sample = self._saved_sample(run)
            return
        sample, run.covers = draw_sample(
            self.reader, self.blocks, self.route, self.asked, self.progress
        )
        run.places = self.blocks.places
        at_once = is_small(self.series) or not self.asked.sample_pixels
        run.searched = run.covers or at_once or not rare.has_room(self.asked, self.known)
        run.searches_apart = self.plan.in_memory
        if at_once and not run.covers:
            search = rare.Search.beyond(sample, self.asked)
            found = search.over(self.blocks, self.plan)
            novel = found.reduce(search.keep_best, self.progress, "rare materials")
            sample = joined([sample, novel]).in_raster_order()
        self._keep(sample)

    def _look_for_rare(self) -> None:
        """Workers that hold the cube have nothing else to do while the client starts the fit."""
        self.search = None if self.run.searched else rare.Search.beyond(self.sample, self.asked)
        apart = self.search if self.run.searches_apart else None
        self.novelty = apart and apart.over(self.blocks, self.plan).persist()

    def _keep(self, sample: Drawn) -> None:
        self.sample = sample
        if self.checkpoints.folder:
            save_groups(self.checkpoints.path(self.run.sample_file), {"sample": sample._asdict()})

    def _begin(self, sample: Drawn) -> Start:
        return inference.begin(sample.patches, self.asked, self.known, self.series.wavelengths)

    def _start(self, start: Start) -> None:
        settings, parameters, names, notes = start
        self.run.start = json.loads(
            json.dumps({"settings": settings.as_dict(), "names": names, "notes": notes})
        )
        self.run.arrays = {"parameters": parameters}
        for note in filter(None, map(notes.get, ("count_reason", "rescaling"))):
            self.progress.say(note)
        self.progress.say(f"model {settings.model}, because {notes['model_reason']}")
        self.checkpoints.save(self.run)

    def _warm_start(self) -> None:
        warm_start(self.run, self.sample.patches, self.settings, self.checkpoints, self.progress)

    def _maps_of(self, held: Blocks | None) -> Blocks:
        folder = self.run.state_folder and self.checkpoints.path(self.run.state_folder)
        each = partial(_summarised, folder=folder, visit=self._visit())
        maps = self.blocks.only(self.run.places).map("summarise", each, *filter(None, [held]))
        return maps.persist() if self._keeps_maps else maps

    @property
    def _keeps_maps(self) -> bool:
        return self.wants_maps and not self.writer and self.plan.in_memory

    def _full_iterations(self) -> Blocks:
        """The last one gives the maps, so the model stays as it was when that one began."""
        run, most = self.run, self.asked.full_iterations
        del run.elbo[most - 1 :]  # format 1 wrote after its last iteration, which is now made again
        while True:
            settings, number = self.settings, len(run.elbo) + 1
            last = number == most or (number > 1 and run.change < settings.tol)
            search = None if run.searched else self.search
            found, maps = self._pass(number, None if self.novelty else search, last)
            novel = (
                self.novelty.reduce(search.keep_best) if search and self.novelty else found.novel
            )
            run.places, run.searched = found.places, True
            if novel and self._started_again(novel):
                continue
            step = inference.update(run.arrays["parameters"], found.sums, settings)
            run.elbo.append(step.elbo)
            run.change, run.arrays["sums"] = step.change, found.sums
            report(self.progress, "iteration", run, run.elbo, most, True)
            if last:
                return maps
            run.arrays["parameters"] = step.parameters
            self.checkpoints.save(run)

    def _pass(self, number: int, search: rare.Search | None, last: bool) -> tuple[Tally, Blocks]:
        blocks, settle = self.blocks.only(self.run.places), self._visit()._replace(last=last).settle
        stage = f"iteration {number}"
        maps = blocks.map("sweep", partial(settle, with_maps=True, search=search))
        if last and self.writer:
            fitted = fitted_so_far(self.run, self.series, pending=1)
            return self.writer.write_maps(fitted, maps, self.plan, stage, search), maps
        if last and self._keeps_maps:
            swept = maps = maps.persist()
        else:
            swept = blocks.map("sweep", partial(settle, with_maps=False, search=search))
        folder = self.checkpoints.folder and self.checkpoints.path(f"sums-{number}")
        return tally(swept, self.progress, stage, search, folder), maps

    def _started_again(self, novel: Drawn) -> bool:
        """If the patches that the first pass turned up hold a material that the start lacked."""
        run, sample = self.run, joined([self.sample, novel]).in_raster_order()
        before = inference.describe(run.arrays["parameters"], self.settings)["endmembers"]
        more = len(sample.numbers) > len(self.sample.numbers)
        if not (more and rare.is_unexplained(novel, self.sample, before)):
            return False
        start = self._begin(sample)
        after = inference.describe(start.parameters, start.settings)["endmembers"]
        if not rare.is_new_material(novel, before, after):
            return False
        self.progress.say("found a material that the sample had missed; starting again with it")
        self.checkpoints.forget("sums-1")
        if self.writer:
            self.writer.forget()
        run.sample_file, run.sample_elbo = "sample-with-rare.npz", []
        run.warm_converged, run.momentum_run = False, 0
        self._keep(sample)
        self._start(start)
        self._warm_start()
        return True
