"""Steps where two detectors join.

Detectors see slightly different ground, so a spectrum jumps at the join by an amount that changes
from pixel to pixel. No material does that. A join shows as bands that measure one wavelength twice,
or as a lone jump between neighbouring bands.
"""

from collections.abc import Iterator

import numpy as np

from helen_dask.inference.starts.subspace import principal_axes

_TWINS, _GAP = 0.35, 2.5  # of the usual spacing of the bands
_OVERLAP = 15  # bands: twins no farther apart than this belong to one join
_LONE, _AROUND = 4.0, 3  # a lone jump's size over that of any within so many bands
_GROUND_AXES = 8
_STEEPEST = 2.0  # root mean square of a step, over its height at the join


def _joins(jumps: np.ndarray, spacing: np.ndarray) -> Iterator[np.ndarray]:
    """For each join, which of the jumps between neighbouring wavelengths lie on it."""
    usual = np.median(spacing)
    twins = np.flatnonzero(spacing < _TWINS * usual)
    yield from filter(len, np.split(twins, 1 + np.flatnonzero(np.diff(twins) > _OVERLAP)))
    for at in range(_AROUND, len(jumps) - _AROUND):
        around = np.delete(jumps[at - _AROUND : at + _AROUND + 1], _AROUND)
        if spacing[at] < _GAP * usual and jumps[at] > _LONE * around.max():
            yield np.array([at])


def steps_between_detectors(
    moments: np.ndarray, wavelength: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Probes and shifts, both (join, band), from the second moments of the pixels.

    Taking them out leaves each pixel as the detector below the join saw it.
    """
    bands = len(moments)
    probes, shifts = np.zeros((2, 0, bands))
    if wavelength is None or bands < 4 * _GROUND_AXES or not np.isfinite(wavelength).all():
        return probes, shifts
    order = np.argsort(wavelength, kind="stable")
    differences = np.diff(np.eye(bands)[order], axis=0)
    jumps = np.sqrt(np.maximum((differences @ moments * differences).sum(1), 0))
    for join in _joins(jumps, np.diff(wavelength[order])):
        if join[0] < 2 * _GROUND_AXES:
            continue
        cleaning = np.eye(bands) - probes.T @ shifts
        cleaned = cleaning.T @ moments @ cleaning
        below = np.eye(bands)[order[: join[0] - _AROUND]]
        ground = principal_axes(below @ cleaned @ below.T)[1][:_GROUND_AXES] @ below
        pairs = differences[join]
        explained = np.linalg.pinv(ground @ cleaned @ ground.T, rcond=1e-12, hermitian=True)
        pairs = pairs - pairs @ cleaned @ ground.T @ explained @ ground
        variances, axes = principal_axes(pairs @ cleaned @ pairs.T)
        probe = axes[0] @ pairs / np.sqrt(len(join))
        shift = probe @ cleaned / max(variances[0] / len(join), 1e-12)
        # Else the jump was a trace of a material that differs much more elsewhere.
        if np.sqrt((shift[order[join[-1] + 1 :]] ** 2).mean()) < _STEEPEST:
            probes, shifts = np.vstack([probes, cleaning @ probe]), np.vstack([shifts, shift])
    return probes, shifts
