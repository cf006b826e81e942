"""Fitting and applying: the functions that users call."""

import contextlib
import json
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import dask
import xarray as xr
from threadpoolctl import threadpool_limits

from helen_dask import compat
from helen_dask.engine.applying import check_units_and_fit, chunks_for, model_for_cube
from helen_dask.engine.checkpoint import Checkpoints
from helen_dask.engine.cluster import active_client, check_workers, noting_a_lost_scheduler
from helen_dask.engine.destinations import Destination, InDataset, InStore, mapping_solver
from helen_dask.engine.identity import Identity, check_same_job, is_same_job, job_identity
from helen_dask.engine.job import Job
from helen_dask.engine.loop import run_pass
from helen_dask.engine.model import FittedModel
from helen_dask.engine.progress import Progress
from helen_dask.engine.results import lazy_result
from helen_dask.errors import InputError, noted_warnings
from helen_dask.io.cubes.series import Series, as_series
from helen_dask.io.libraries import Library
from helen_dask.io.locations.access import StorageOptions, uses_storage_options
from helen_dask.io.locations.paths import PathLike, absolute, exists, redact_url, split
from helen_dask.io.stores.output import CHECKPOINT, Output, check_output, claimed
from helen_dask.io.stores.portable import portable
from helen_dask.io.stores.store import write_dataset
from helen_dask.io.stores.strict_zarr import JOB, as_result, attributes, is_zarr
from helen_dask.preparation import known_spectra, prepare_job
from helen_dask.settings import CHECKPOINT_SECONDS

MODEL = "model"  # the key in a result's `encoding` of the model behind it


@contextlib.contextmanager
def _running() -> Iterator[None]:
    # Dask supplies the parallelism. A small cube's state goes to the workers inside the graph.
    quiet = {"distributed.admin.large-graph-warning-threshold": "200MB"} if active_client() else {}
    with threadpool_limits(1), dask.config.set(quiet), noting_a_lost_scheduler():
        yield


class Model:
    """The global parameters of a fit. It is small, whatever the size of the cube."""

    def __init__(self, fitted: FittedModel) -> None:
        self._fitted = fitted

    def __repr__(self) -> str:
        settings = self._fitted.settings
        return (
            f"<Model {settings.model!r}, prior {settings.prior!r}: {', '.join(self._fitted.names)}>"
        )

    @property
    def endmembers(self) -> xr.DataArray:
        """The mean spectra, (endmember, band), in the cube's units."""
        return self.summary.endmembers

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting, resolved."""
        return self._fitted.settings.as_dict()

    @property
    def summary(self) -> xr.Dataset:
        """A result without its maps: spectra, noise, outlier rate, `elbo` and the attributes."""
        return self._fitted.dataset()

    @uses_storage_options
    def save(
        self, output: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write the model to a small Zarr store, which `load_model` reads.

        Args:
            output: The store's path or URL.
            overwrite: Replace an earlier model, once the new one is whole.
            storage_options: For fsspec, to reach a URL.

        Example:
            >>> hd.fit(hd.simulate((20, 20), 3, purest=1.0), 3, model="field").save("model.zarr")
        """
        with claimed(output, "model", overwrite=overwrite) as claim:
            write_dataset(self.summary, claim.draft, "model")
            self._fitted.write_parameters(claim.draft)
            claim.publish()

    @uses_storage_options
    def apply(
        self,
        cube: Any,
        *,
        output: PathLike | None = None,
        overwrite: bool = False,
        local_endmembers: bool | None = None,
        progress: bool = False,
        storage_options: StorageOptions = None,
    ) -> xr.Dataset:
        """Unmix a cube with the same bands and units, keeping the global parameters as they are.

        Args:
            cube: Whatever `unmix` takes.
            output: A Zarr store to write, in one pass. Without it nothing is computed yet.
            overwrite: Replace an earlier store of ours, once the new one is whole.
            local_endmembers: Whether to keep each patch's spectra. By default, as the fit did.
            progress: Report on stderr.
            storage_options: For fsspec, to reach `output`.

        Returns:
            A result, as `unmix` gives.

        Example:
            >>> scene = hd.simulate((20, 20), 3, purest=1.0)
            >>> model = hd.fit(scene, 3, model="field")
            >>> model.apply(scene.isel(y=slice(10))).abundance.shape
            (3, 10, 20)
        """
        stored = output is not None
        series, model = self._matched_with(cube, probe=stored)
        if local_endmembers is not None:
            settings = replace(model.settings, local_endmembers=bool(local_endmembers))
            model = model._replace(settings=settings)
        model = check_units_and_fit(model, series, may_compute=stored)
        plan, chunks = chunks_for(model, series, probed=stored)
        if output is None:
            solved = chunks.map("solve", mapping_solver(model, plan).solve)
            return with_model(lazy_result(series, plan, model, solved), Model(model))
        with _running(), claimed(output, "result", series.files, overwrite=overwrite) as claim:
            check_workers([*series.files, claim.mark])
            store = InStore(series, claim)
            last = run_pass(store.map_pass(model, plan, chunks, "maps"), Progress(progress))
            store.publish(model, plan, last)
        return open_result(output)

    def _matched_with(self, cube: Any, probe: bool) -> tuple[Series, FittedModel]:
        """The cube with its bands in the model's order, and the model on the bands of both."""
        series = as_series(cube, probe=probe).in_band_order_of(self._fitted.bands)
        series = compat.as_fitted(series, cube, self._fitted)
        return series, model_for_cube(self._fitted, series)


def with_model(result: xr.Dataset, model: Model | None) -> xr.Dataset:
    """The result, carrying the model that a store would hold beside it."""
    result.encoding |= {MODEL: model} if model else {}
    return result


@uses_storage_options
def fit(
    cube: Any,
    n_endmembers: int | str = "auto",
    *,
    endmembers: Library | None = None,
    progress: bool = False,
    storage_options: StorageOptions = None,
    **options: Any,
) -> Model:
    """Learn the global parameters only, and make no maps.

    Args:
        cube, n_endmembers, endmembers, progress, storage_options, **options: As for `unmix`.

    Returns:
        A `Model`, which is small whatever the size of the cube.

    Example:
        >>> scene = hd.simulate((20, 20), 3, purest=1.0)
        >>> hd.fit(scene, 3, model="field").endmembers.dims
        ('endmember', 'band')
    """
    job = _new_job(cube, endmembers, options | {"n_endmembers": n_endmembers}, progress)
    with _running():
        check_workers(job.series.files)
        return Model(job.run()[0])


def _new_job(cube: Any, endmembers: Library | None, options: dict[str, Any], progress: bool) -> Job:
    """Check the input and make its job. The caller sets its destination and checkpoints."""
    with noted_warnings() as warned:
        prepared = prepare_job(cube, endmembers, options)
    name = _name_of(endmembers)
    return Job(*prepared, Destination(), Progress(progress), library_name=name, warned=warned)


@uses_storage_options
def unmix(
    cube: Any,
    n_endmembers: int | str = "auto",
    *,
    output: PathLike | None = None,
    endmembers: Library | None = None,
    overwrite: bool = False,
    resume: bool = False,
    checkpoint_seconds: float = CHECKPOINT_SECONDS,
    progress: bool = False,
    storage_options: StorageOptions = None,
    **options: Any,
) -> xr.Dataset:
    """Find a cube's materials, and each pixel's fractions of them.

    It runs on the active Dask client if there is one, else on Dask's local scheduler.

    Args:
        cube: A Dataset or DataArray along `y`, `x` and `band`, in any order and chunking. With
            a `time` dimension too, all dates get one model. A table of spectra, along `band` and
            any one other dimension, is unmixed row by row.
        n_endmembers: How many materials. By default that of `endmembers`, or else estimated.
        output: A Zarr store to write, as a path or URL. Checkpoints go beside it.
        endmembers: Known spectra to start from: whatever `open_library` takes.
        overwrite: Replace an earlier store of ours, once the new one is whole.
        resume: Go on from the output's checkpoint, if there is one.
        checkpoint_seconds: About the most work that a stop may lose.
        progress: Report on stderr.
        storage_options: For fsspec, to reach `output` and `endmembers`. A cube keeps its own.
        **options: `model`, `prior`, `patch_size`, `max_iter`, `tol`, `sample_pixels`, `seed`, and
            the rest of the settings that `helen unmix --help` lists.

    Returns:
        The result, backed by the store if there is one, else by Dask. Its `abundance` is
        (endmember, y, x), and its `endmembers` are (endmember, band).

    Example:
        >>> scene = hd.simulate((20, 20), 3, purest=1.0)
        >>> result = hd.unmix(scene, 3, model="field", output="result.zarr")
        >>> result.abundance.shape
        (3, 20, 20)
    """
    options["n_endmembers"] = n_endmembers
    if output is not None:
        unmix_to_store(
            cube,
            endmembers,
            options,
            output=output,
            overwrite=overwrite,
            resume=resume,
            checkpoint_seconds=checkpoint_seconds,
            progress=progress,
        )
        return open_result(output)
    if resume:
        raise InputError("resume needs the output of the job that was stopped. Give output.")
    _check_checkpoint_seconds(checkpoint_seconds)
    job = _new_job(cube, endmembers, options, progress)
    job.destination = dataset = InDataset(job.series)
    with _running():
        check_workers(job.series.files)
        model, plan, last = job.run()
        return with_model(dataset.result(model, plan, last), Model(model))


class Adjustment(NamedTuple):
    """A change to the model, such as a calibration, that is made before its maps are."""

    apply: Callable[[Model], Model]
    digest: str  # of whatever it depends on, so that a job is not resumed with another


def unmix_to_store(
    cube: Any,
    endmembers: Library | None,
    options: dict[str, Any],
    *,
    output: PathLike,
    overwrite: bool = False,
    resume: bool = False,
    checkpoint_seconds: float = CHECKPOINT_SECONDS,
    progress: bool = False,
    adjustment: Adjustment | None = None,
) -> None:
    """Run `unmix` into a store. An `adjustment` changes the model before the maps are made."""
    _check_checkpoint_seconds(checkpoint_seconds)
    job = _new_job(cube, endmembers, options, progress)
    if adjustment:
        job.adjust = lambda model: adjustment.apply(Model(model))._fitted
    files = job.series.files
    check_output(output, "result", files, overwrite=overwrite, resume=resume)
    with _running(), claimed(output, "result", files, overwrite=overwrite, resume=resume) as claim:
        if resume and (earlier := compat.with_begun_fill(job.series, cube, claim)):
            job.series, job.known = earlier, known_spectra(earlier, endmembers, job.asked)
        job.identity = identity = job_identity(job.series, job.asked, job.known)
        identity["reference"] = adjustment and adjustment.digest
        if resume and _finished_before(claim, identity, overwrite):
            return
        check_workers([*files, claim.mark])
        job.checkpoints = Checkpoints(claim.work, checkpoint_seconds)
        compat.upgrade_checkpoint(job.checkpoints, identity, job.series)
        job.destination = store = InStore(job.series, claim)
        model, plan, last = job.run()
        store.publish(model, plan, last, **{JOB: json.dumps(identity)})


def _check_checkpoint_seconds(seconds: float) -> None:
    if isinstance(seconds, str) or not seconds >= 0:
        raise InputError(f"checkpoint_seconds is {seconds!r}; give a number of 0 or more.")


def _name_of(library: Library | None) -> str | None:
    """That of its file, if it has one."""
    source = library.encoding.get("source") if isinstance(library, xr.DataArray) else library
    if isinstance(source, str | os.PathLike):
        return split(redact_url(source).rstrip("/"))[1]
    return None


def _finished_before(claim: Output, identity: Identity, overwrite: bool) -> bool:
    """Whether the job to be resumed got to its end, or to the last move, which is then made."""

    def job_of(location: str) -> Identity:
        stored = json.loads(attributes(location).get(JOB, '{"input": null}'))
        return compat.upgrade_identity(stored, identity)

    if claim.draft_is_whole():
        check_same_job(job_of(claim.draft), identity, "checkpoint")
        claim.move_in()
        return True
    finished = is_zarr(claim.location) and is_same_job(job_of(claim.location), identity)
    if finished and not is_zarr(claim.draft):
        claim.clear()
        return True
    if exists(claim.work + f"/{CHECKPOINT}"):
        return False
    if is_zarr(claim.location) and not overwrite:
        check_same_job(job_of(claim.location), identity, f"result {redact_url(claim.location)}")
    claim.clear()
    return False


@uses_storage_options
def load_model(source: PathLike, *, storage_options: StorageOptions = None) -> Model:
    """Read the model in a store from `Model.save`, or in a result.

    Args:
        source: The store's path or URL.
        storage_options: For fsspec, to reach a URL.

    Example:
        >>> scene = hd.simulate((20, 20), 3, purest=1.0)
        >>> hd.fit(scene, 3, model="field").save("model.zarr")
        >>> hd.load_model("model.zarr").settings["n_endmembers"]
        3
    """
    return Model(compat.load_model(absolute(source)))


@uses_storage_options
def open_result(source: PathLike, *, storage_options: StorageOptions = None) -> xr.Dataset:
    """Open a result lazily. One that is unfinished is refused, and a lost chunk is an error.

    Args:
        source: The store's path or URL.
        storage_options: For fsspec, to reach a URL.

    Example:
        >>> _ = hd.unmix(hd.simulate((20, 20), 3, purest=1.0), 3, model="field", output="r.zarr")
        >>> hd.open_result("r.zarr").abundance.dims
        ('endmember', 'y', 'x')
    """
    return portable(as_result(source))
