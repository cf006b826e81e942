"""Paths and fsspec URLs. Both are kept as text, which travels to workers as it is."""

import os
import re
from pathlib import Path
from typing import Any

import fsspec

from helen_dask.errors import InputError

PathLike = str | os.PathLike[str]


def is_remote(location: str) -> bool:
    return "://" in location


def absolute(location: PathLike) -> str:
    """Workers have other working folders, so local paths are made absolute."""
    text = os.fspath(location).removeprefix("file://")
    return text.rstrip("/") if is_remote(text) else str(Path(text).expanduser().resolve())


def shown(text: PathLike) -> str:
    """Text with the credentials and query of any URL in it taken out."""
    without_user = re.sub(r"(?<=://)[^\s/@:]*(:[^\s@]*)?@", "", os.fspath(text))
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*", r"\1", without_user)


def filesystem(location: str) -> tuple[Any, str]:
    try:
        # Listings must be fresh, because other processes write the same folders.
        return fsspec.core.url_to_fs(
            location, **({"use_listings_cache": False} if location.startswith("s3") else {})
        )
    except (ImportError, ValueError) as error:
        fix = "Install the 's3' extra." if location.startswith("s3") else "Check the URL."
        raise InputError(f"Cannot reach {shown(location)}: {shown(str(error))}. {fix}") from None


def exists(location: str) -> bool:
    files, path = filesystem(location)
    return bool(files.exists(path))


def read_bytes(location: str, count: int | None = None) -> bytes:
    files, path = filesystem(location)
    try:
        with files.open(path, "rb") as file:
            return bytes(file.read(-1 if count is None else count))
    except OSError as error:
        raise unreadable(location, error) from None


def size_of(location: str) -> int:
    files, path = filesystem(location)
    return int(files.size(path))


def _stamp(name: str, info: dict[str, Any]) -> tuple[str, ...]:
    return name, *(str(info.get(key)) for key in ("size", "mtime", "ETag"))


def stamp(location: str) -> tuple[str, ...]:
    """Changes when the file does."""
    files, path = filesystem(location)
    return _stamp(location, files.info(path))


def stamps_within(location: str) -> list[tuple[str, ...]]:
    """Of each file in a store, whose folder does not change when a chunk is rewritten."""
    files, path = filesystem(location)
    found = files.find(path, detail=True) if files.isdir(path) else {}
    return [_stamp(name, found[name]) for name in sorted(found)]


def unreadable(location: str, error: Exception) -> InputError:
    if isinstance(error, FileNotFoundError):
        return InputError(f"There is no file {shown(location)}. Check the path.")
    return InputError(
        f"Cannot read {shown(location)}: {shown(str(error)).rstrip('.')}. "
        "Check that it is whole and that you may read it."
    )


def split(location: str) -> tuple[str, str]:
    """The folder, with its separator, and the name."""
    name = re.split(r"[/\\]" if os.name == "nt" else "/", location)[-1]
    return location.removesuffix(name), name


def sibling(location: str, names: list[str]) -> str | None:
    """The first of `names` beside a file, in any letter case."""
    folder, _ = split(location)
    files, path = filesystem(folder)
    try:
        present = sorted(
            split(e["name"])[1] for e in files.ls(path, detail=True) if e["type"] != "directory"
        )
    except OSError:  # a bucket or a web server may allow reading but not listing
        present = [name for name in names if exists(folder + name)]
    by_case = {name.lower(): name for name in present}
    for name in names:
        if name in present or name.lower() in by_case:
            return folder + (name if name in present else by_case[name.lower()])
    return None


def stem(name: str) -> str:
    return name.rsplit(".", 1)[0]
