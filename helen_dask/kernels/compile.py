"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# No fast-math flag that assumes finite values. NumPy's error model keeps checks out of divisions.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_INLINE = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}

# numba's cache misses edits to callees in other files, so its key gets a digest of them all.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:10]


def kernel(function: Callable[..., Any]) -> Any:
    """A function that Python calls. It is cached on disk wherever numba can write."""
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(**_OPTIONS)(function)


def is_cached(compiled: Any) -> bool:
    """Whether the disk holds a kernel as its source is now, for any types or processor."""
    folder, name = compiled.stats.cache_path, compiled.__name__
    return bool(folder) and any(Path(folder).glob(f"*.{name}_{_DIGEST}-*.nbi"))


def inline(function: Callable[..., Any]) -> Any:
    """A function that only kernels call, compiled into each of them. It can make no array.

    numba would otherwise count references to its arguments, which takes a fifth of a kernel's time.
    """
    return numba.njit(_nrt=False, **_INLINE)(function)


def inline_allocating(function: Callable[..., Any]) -> Any:
    """As `inline`, for a function that makes arrays."""
    return numba.njit(_nrt=True, **_INLINE)(function)
