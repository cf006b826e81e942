"""Opening Zarr so that a lost chunk is an error. Zarr itself reads one as the fill value."""

import os
import re
import uuid
from collections.abc import AsyncIterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.storage import LocalStore, WrapperStore

from helen_dask.errors import InputError
from helen_dask.io.geometry.rotated import from_a_file
from helen_dask.io.locations.paths import (
    PathLike,
    absolute,
    exists,
    filesystem,
    is_file,
    is_remote,
    redact_url,
    unreadable,
)
from helen_dask.io.stores.guarded import check_owner
from helen_dask.io.stores.remote_zarr import ROOT_FILES, RemoteStore
from helen_dask.schema import FORMAT_VERSION, PATCH_VARIABLES, PIXEL_VARIABLES

COMPLETE, EMPTY_CHUNKS, KIND = "helen_complete", "helen_empty_chunks", "helen_kind"
JOB = "helen_job"  # what the result was made from, for --resume
_CHUNK_KEY = re.compile(r"(.*?)/?(?:(?:c/)?((?:\d+[./])*\d+)|/c)")  # a scalar's has no index


class _GuardedLocalStore(LocalStore):
    """A store on a disk that writes only while the job that owns `location` holds the lock."""

    def __init__(self, location: str, read_only: bool) -> None:
        super().__init__(str(location), read_only=read_only)
        self.location = location

    def with_read_only(self, read_only: bool = False) -> "_GuardedLocalStore":
        return _GuardedLocalStore(self.location, read_only)

    def _check_writable(self) -> None:  # Zarr calls this before every write and deletion
        super()._check_writable()
        check_owner(self.location)


def plain_store(location: str, read_only: bool = True) -> Any:
    """The Zarr store at a path or URL. Unlike `StrictStore`, it reads a lost chunk as fill."""
    if is_remote(location):
        return RemoteStore(location, read_only)
    if read_only:
        return LocalStore(str(location), read_only=True)
    return _GuardedLocalStore(location, read_only)


class StrictStore(WrapperStore[Any]):
    """Raises for a missing chunk, unless `empty` lists its (row, column) as left out."""

    def __init__(
        self, store: Any, location: str = "", empty: frozenset[tuple[int, ...]] = frozenset()
    ) -> None:
        super().__init__(store)
        self.location, self.empty = location, empty

    def _with_store(self, store: Any) -> "StrictStore":
        return StrictStore(store, self.location, self.empty)

    def _checked(self, key: str, value: Any) -> Any:
        if value is None and (chunk := _CHUNK_KEY.fullmatch(key)):
            index = tuple(map(int, re.findall(r"\d+", chunk[2] or "")))
            if (index[:2] if chunk[1] == "reflectance" else index[-2:]) not in self.empty:
                raise InputError(
                    f"Chunk {key} of {redact_url(self.location)} is missing. Copy or write the "
                    "store again. If another tool left out chunks of fill, declare the fill with "
                    "nodata."
                )
        return value

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return self._checked(key, await self._store.get(key, prototype, byte_range))

    async def get_partial_values(self, prototype: Any, key_ranges: Any) -> list[Any]:
        return [await self.get(key, prototype, span) for key, span in key_ranges]

    def _get_many(self, requests: Any) -> Any:
        return Store._get_many(self, requests)  # by way of `get`, which a wrapper would skip

    # Later versions of Zarr read by these two as well.

    def get_sync(self, key: str, **request: Any) -> Any:
        return self._checked(key, self._store.get_sync(key, **request))

    async def get_ranges(self, key: str, *ranges: Any, **request: Any) -> AsyncIterator[Any]:
        try:
            async for group in self._store.get_ranges(key, *ranges, **request):
                yield group
        except BaseExceptionGroup as errors:  # for a lost shard, which Zarr would take for fill
            if errors.subgroup(FileNotFoundError):
                self._checked(key, None)
            raise

    @property
    def _supports_sync_io(self) -> bool:
        return isinstance(self._store, LocalStore)


def is_zarr(location: str) -> bool:
    return any(exists(location + f"/{name}") for name in ROOT_FILES)


def is_store(location: str) -> bool:
    """Whether an input is to be read as Zarr: a folder, or a store that is still being written."""
    if not is_remote(location):
        return Path(location).is_dir() or exists(location + ".partial")
    if is_file(location):  # a web server may answer with an index page
        return location.lower().endswith(".zarr") and is_zarr(location)
    return is_zarr(location) or exists(location) or exists(location + ".partial")


def _raise_if_denied(location: str) -> None:
    files, path = filesystem(location + "/zarr.json")
    try:
        files.cat_file(path)
    except FileNotFoundError:
        pass
    except Exception as error:  # each store's library has its own
        raise unreadable(location, error) from None


def attributes(location: str) -> dict[str, Any]:
    """The attributes of a store's root. If there is no store, the error says what is there."""
    if not is_zarr(location):
        if exists(location + ".partial"):
            raise InputError(
                f"{redact_url(location)} is unfinished. Wait for its job, or run it again with "
                "--resume."
            )
        if is_remote(location) and not exists(location):
            _raise_if_denied(location)
        problem = "is not a Zarr store" if exists(location) else "does not exist"
        raise InputError(f"{redact_url(location)} {problem}. Check the path.")
    try:
        return dict(zarr.open(plain_store(location), mode="r", use_consolidated=False).attrs)
    except (OSError, ValueError) as error:
        raise unreadable(location, error) from None


def strict_store(location: str, attrs: Mapping[str, Any]) -> StrictStore:
    """Open a store for reading. One of ours is refused if unfinished or of a later format."""
    if "helen_format" in attrs and KIND in attrs and not attrs.get(COMPLETE):
        raise InputError(f"{redact_url(location)} is unfinished. Run its job again, with --resume.")
    if attrs.get("helen_format", 0) > FORMAT_VERSION:
        raise InputError(
            f"{redact_url(location)} has format {attrs['helen_format']}, and this version reads up "
            f"to {FORMAT_VERSION}. Upgrade helen-dask."
        )
    empty = frozenset(map(tuple, attrs.get(EMPTY_CHUNKS, ())))
    return StrictStore(plain_store(location), location, empty)


def _is_map(name: Any, variable: xr.Variable) -> bool:
    """Whether a variable has a value for each pixel or patch, of an image or of a table."""
    return name in PIXEL_VARIABLES | PATCH_VARIABLES or bool({"y", "patch_y"} & set(variable.dims))


def open_ours(location: str, *kinds: str) -> xr.Dataset:
    """Open a store that this package wrote, if it is one of `kinds`. Only its maps stay lazy."""
    attrs = attributes(location)
    store: Any = strict_store(location, attrs)
    kind = attrs.get(KIND, "result" if "helen_format" in attrs else None)
    if kind not in kinds:
        found = f"a {kind}" if kind else "not written by helen-dask"
        raise InputError(f"{redact_url(location)} is {found}. Give a {' or '.join(kinds)}.")
    # A copy saved through xarray has no mark, and leaves out chunks as it sees fit.
    store = store if KIND in attrs else plain_store(location)
    try:
        data = xr.open_zarr(store, decode_coords="all", consolidated=False, chunks=None)
    except (OSError, RuntimeError) as error:
        raise unreadable(location, error) from None
    for name, variable in list(data.variables.items()):
        if variable.dtype.kind == "T":
            data[name] = variable.to_base_variable().astype(object)
        elif name in data.coords or not _is_map(name, variable):
            variable.load()  # only maps are large
        else:
            token = f"{name}-{uuid.uuid4().hex}"
            data[name] = variable.chunk(
                variable.encoding["preferred_chunks"], from_array_kwargs={"name": token}
            )
    data.attrs = {
        k: v for k, v in data.attrs.items() if k not in (COMPLETE, EMPTY_CHUNKS, KIND, JOB)
    }
    if "converged" in data.attrs:  # 0.1.0 stored a bool, which NetCDF cannot hold
        data.attrs["converged"] = int(data.attrs["converged"])
    return from_a_file(data)


def as_result(result: xr.Dataset | PathLike, *kinds: str) -> xr.Dataset:
    """A result as it is, or opened from its store."""
    if not isinstance(result, str | os.PathLike):
        if not (isinstance(result, xr.Dataset) and "endmembers" in result):
            raise InputError(
                f"The {type(result).__name__} is not a result. Give the whole Dataset that unmix "
                "returned, or a model's summary."
            )
        if dropped := {"endmember", "band"} - set(result.dims):
            raise InputError(f"The result has lost its {dropped.pop()!r} axis. Select with a list.")
        order = ("endmember", "band", ..., "y", "x", "patch_y", "patch_x")
        return result.transpose(*order, missing_dims="ignore")
    opened = open_ours(absolute(result), *kinds or ("result",))
    name = opened.abundance.data.name if "abundance" in opened else None
    opened.encoding |= {"files": (absolute(result),), "as_opened": name}
    return opened
