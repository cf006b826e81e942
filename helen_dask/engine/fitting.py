"""The whole fit, stage by stage. Each stage is skipped if a checkpoint is already past it."""

import json
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from helen_dask import inference
from helen_dask.engine.blocks import Blocks
from helen_dask.engine.checkpoint import Checkpoints, Run, load_groups, save_groups
from helen_dask.engine.chunks import (
    Packed,
    origin_of,
    packed_blocks,
    staged,
    stored_blocks,
    window_of,
)
from helen_dask.engine.cluster import resources
from helen_dask.engine.fitted import Fitted, bands_of
from helen_dask.engine.loop import Swept, full_iterations, state_of, warm_start
from helen_dask.engine.plan import Place, Plan, make_plan
from helen_dask.engine.progress import Progress
from helen_dask.engine.result import chunk_maps
from helen_dask.engine.sample import Drawn, draw_sample
from helen_dask.errors import ConvergenceWarning, HelenWarning
from helen_dask.inference.types import KnownSpectra
from helen_dask.io.cubes.lazy import probes
from helen_dask.io.locations.fingerprint import fingerprint
from helen_dask.io.locations.paths import stamps_within
from helen_dask.settings import Settings


def job_identity(
    cube: xr.Dataset, settings: Settings, known: KnownSpectra | None
) -> dict[str, Any]:
    """What must not change on resuming. An array's name misses a store rewritten in place."""
    origin, values = origin_of(cube), cube.reflectance.data
    parts = [values if isinstance(values, np.ndarray) else values.name, cube.good_band.values]
    parts += [window_of(origin, window) for window in probes(values.shape, most=1)]
    parts += [found for file in cube.encoding["files"] if (found := stamps_within(file))]
    return {
        "input": fingerprint(*parts),
        "endmembers": known and fingerprint(*known),
        **settings.as_dict(),
    }


def _maps(
    place: Place, packed: Packed, swept: Swept | None = None, *, folder: str | None, **fit: Any
) -> Any:
    return chunk_maps(place, packed, state_of(place, swept, folder) or {}, **fit)


@dataclass
class Fitting:
    cube: xr.Dataset
    asked: Settings
    known: KnownSpectra | None
    checkpoints: Checkpoints
    progress: Progress
    identity: dict[str, Any]

    def fit(self) -> Fitted:
        self.run = run = self._begin_or_resume()
        self.blocks = self._blocks()
        sample = self._sample()
        self.blocks = self.blocks.only(run.places)
        if run.start is None:
            self._start(sample)
        start = run.start or {}
        settings = Settings(**start["settings"])
        self.held = None
        if settings.sample_pixels:
            warm_start(run, sample.patches, settings, self.checkpoints, self.progress)
        if settings.sample_pixels and run.covers:
            self.held = self._shared_out(sample)
        else:
            self.held = full_iterations(run, self.blocks, settings, self.checkpoints, self.progress)
        return self._outcome(settings, tuple(start["names"]), start["notes"])

    def maps(self, fitted: Fitted) -> Blocks:
        folder = self.run.state_folder and self.checkpoints.path(self.run.state_folder)
        fit: dict[str, Any] = {
            "plan": self.plan,
            "parameters": fitted.parameters,
            "settings": fitted.settings,
            "good": fitted.good,
        }
        return self.blocks.map(
            "summarise", partial(_maps, folder=folder, **fit), *filter(None, [self.held])
        )

    @property
    def plan(self) -> Plan:
        return self.run.plan

    def _begin_or_resume(self) -> Run:
        if run := self.checkpoints.load(self.identity):
            self.progress.say(f"resuming after {len(run.sample_elbo) + len(run.elbo)} iterations")
            # The chunks must stay as they were, but this cluster's memory may be another.
            run.plan = run.plan._replace(in_memory=self._fresh_plan().in_memory)
            return run
        return Run(self.identity, self._fresh_plan())

    def _fresh_plan(self) -> Plan:
        return make_plan(
            self.cube.reflectance.shape,
            stored_blocks(origin_of(self.cube)),
            self.asked,
            resources(),
        )

    def _blocks(self) -> Blocks:
        origin, plan = origin_of(self.cube), self.plan
        how = "kept in memory" if plan.in_memory else "streamed"
        chunks = f"{len(plan.places)} chunks" if len(plan.places) > 1 else "one chunk"
        self.progress.say(f"{chunks} of {plan.rows} by {plan.columns} pixels, {how}")
        if plan.staged and self.checkpoints.folder:
            self.progress.say("rechunking through a store")
            origin = staged(origin, plan, self.checkpoints.path("staged"), copy=not self.run.staged)
            self.run.staged = True
            self.checkpoints.save(self.run)
        blocks = packed_blocks(origin, plan, self.cube.good_band.values)
        if self.run.places:
            blocks = blocks.only(self.run.places)
        return blocks.persist() if plan.in_memory and blocks.places else blocks

    def _sample(self) -> Drawn:
        location = self.checkpoints.path("sample.npz")
        if self.run.places:
            return Drawn(**load_groups(location)["sample"])
        drawn, self.run.covers, self.run.places = draw_sample(
            self.blocks, self.plan, self.asked, self.progress
        )
        if self.checkpoints.folder:
            save_groups(location, {"sample": drawn._asdict()})
        return drawn

    def _start(self, sample: Drawn) -> None:
        settings, parameters, names, notes = inference.begin(sample.patches, self.asked, self.known)
        self.run.start = json.loads(
            json.dumps({"settings": settings.as_dict(), "names": names, "notes": notes})
        )
        self.run.arrays = {"parameters": parameters}
        if reason := notes.get("count_reason"):
            self.progress.say(reason)
        self.progress.say(f"model {settings.model}, because {notes['model_reason']}")
        self.checkpoints.save(self.run)

    def _shared_out(self, sample: Drawn) -> Blocks:
        """The sample was the whole cube, so its state is the chunks'."""
        plan, state = self.plan, self.run.arrays["state"]
        rows, columns = np.divmod(sample.numbers, plan.patches[1])
        rows, columns = (
            rows * plan.patch_size // plan.rows,
            columns * plan.patch_size // plan.columns,
        )
        makers: dict[Place, Any] = {}
        for place in self.run.places:
            own = (rows == place[0]) & (columns == place[1])
            makers[place] = partial(
                Swept, {name: values[own] for name, values in state.items()}, {}
            )
        return Blocks.build("state", makers)

    def _outcome(self, settings: Settings, names: tuple[str, ...], notes: dict[str, Any]) -> Fitted:
        run, bands = self.run, bands_of(self.cube)
        history = {"elbo": np.array(run.elbo or run.sample_elbo)}
        if run.elbo and run.sample_elbo:
            history["sample_elbo"] = np.array(run.sample_elbo)
        converged = run.warm_converged if settings.sample_pixels else run.change < settings.tol
        good = np.flatnonzero(bands.good_band.values)
        labels = [
            f"{float(bands.wavelength[n]):.0f} nm"
            if "wavelength" in bands.coords
            else f"band {n + 1}"
            for n in good
        ]
        notes = dict(notes)
        cautions = [
            *notes.pop("cautions", ()),
            *inference.diagnose(
                run.arrays["parameters"], run.arrays["sums"], settings, names, labels
            ),
        ]
        for caution in cautions:
            warnings.warn(caution, HelenWarning, stacklevel=4)
        if not converged and settings.tol:
            cautions.append(
                f"The fit did not converge in {settings.max_iter} iterations: the change did not "
                f"fall below {settings.tol:g}. Raise max_iter, or accept the result."
            )
            warnings.warn(cautions[-1], ConvergenceWarning, stacklevel=4)
        return Fitted(
            run.arrays["parameters"], settings, names, bands, history, converged, notes, cautions
        )
