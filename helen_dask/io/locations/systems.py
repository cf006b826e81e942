"""The fsspec file system behind a location, with the storage options that are meant for it."""

import re
from collections.abc import Mapping
from typing import Any

import fsspec

from helen_dask.io.locations.access import Location

_WEB = ("http", "https")
_S3 = ("s3", "s3a")
# s3fs repeats botocore's five tries at two levels. Its own five rounds would take minutes to fail.
_S3_ROUNDS = 3
_SYNONYMS = (_WEB, _S3, ("gs", "gcs"), ("az", "abfs", "abfss"))
# One command may read from the web and write to a bucket, and each fails on the other's options.
_WEB_ONLY = {"headers", "auth", "cookies", "ssl"}
_BUCKET_ONLY = {
    *("anon", "key", "secret", "token", "profile", "endpoint_url", "requester_pays", "project"),
    *("config_kwargs", "s3_additional_kwargs", "account_name", "account_key", "sas_token"),
}
_BUCKET_CLIENT_ONLY = re.compile(r"endpoint_url|region_name|aws_.*")


def protocol_of(url: str) -> str:
    return re.split("://|::", url, maxsplit=1)[0].lower()


def is_remote(location: str) -> bool:
    return "://" in location


def is_web(location: str) -> bool:
    return is_remote(location) and protocol_of(location) in _WEB


def is_denial(error: BaseException) -> bool:
    """Google's and Azure's libraries do not raise PermissionError."""
    status = getattr(error, "status_code", None) or getattr(error, "code", None)
    forbidden = isinstance(error, OSError) and str(error).startswith("Forbidden")
    return isinstance(error, PermissionError) or forbidden or status in (401, 403)


def _is_scope(key: str, value: Any) -> bool:
    return isinstance(value, Mapping) and ("://" in key or key in fsspec.available_protocols())


def options_for(url: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The general options, then those under the URL's protocol, then under a start of the URL."""
    protocol = protocol_of(url)
    foreign = _BUCKET_ONLY if protocol in _WEB else _WEB_ONLY
    if not any(protocol in names for names in _SYNONYMS):
        foreign = set()
    chosen = {k: v for k, v in options.items() if k not in foreign and not _is_scope(k, v)}
    if protocol in _WEB and isinstance(client := chosen.get("client_kwargs"), Mapping):
        chosen["client_kwargs"] = {
            k: v for k, v in client.items() if not _BUCKET_CLIENT_ONLY.fullmatch(k)
        }
    names = next((names for names in _SYNONYMS if protocol in names), (protocol,))
    for key in sorted((k for k, v in options.items() if _is_scope(k, v)), key=len):
        if key in names or f"{url}/".startswith(f"{key.rstrip('/')}/"):
            chosen |= options[key]
    if "gs" in names and chosen.pop("anon", False):  # which gcsfs would ignore
        chosen["token"] = "anon"
    return chosen


def _uncached(url: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Listings must be fresh, because other processes write the same folders."""
    # Some of the others, such as SFTP and FTP, fail on this option. Their cache is cleared instead.
    takes_option = fsspec.get_filesystem_class(protocol_of(url)).async_impl
    return options_for(url, options) | ({"use_listings_cache": False} if takes_option else {})


def connect(location: Location, **more: Any) -> tuple[Any, str]:
    """The file system and the path within it."""
    url, options = str(location), location.access.options
    if is_web(url) and "::" not in url.rpartition("]")[2]:
        from helen_dask.io.locations.web import WebFiles

        signed = {"query": location.query} if location.query else {}
        return WebFiles(**signed, **_uncached(url, options), **more), url
    links = url.split("::")
    if len(links) > 1 and not is_remote(links[-1]):
        chosen = dict(options)
    elif len(links) > 1:  # such as zip://a.tif::s3://b/c.zip, where the last link holds the file
        scoped = {k: v for k, v in options.items() if _is_scope(k, v)}
        chosen = scoped | {protocol_of(links[-1]): _uncached(links[-1], options)}
    else:
        chosen = _uncached(url, options)
    whole = f"{url}?{location.query}" if location.query else url
    files, path = fsspec.core.url_to_fs(whole, **chosen | more)
    if not files.async_impl:
        files.dircache.clear()
    elif protocol_of(url) in _S3:
        files.retries = _S3_ROUNDS
    return files, path
