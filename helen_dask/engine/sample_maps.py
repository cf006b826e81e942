"""Maps of the sample, which show cheaply what parameters would do to the cube's."""

from dataclasses import replace
from functools import partial

import numpy as np

from helen_dask.engine.chunk_array import ChunkArray
from helen_dask.engine.chunks import Chunk
from helen_dask.engine.plan import ChunkIndex
from helen_dask.inference.maps import result_maps
from helen_dask.inference.methods import method_for
from helen_dask.inference.parameters import Parameters
from helen_dask.inference.records import select
from helen_dask.inference.types import Arrays, Patches
from helen_dask.settings import Settings

_NOTICEABLE = 0.003  # mean change of an abundance
_COMPARED_PIXELS = 2500  # of each chunk


def _solve_to_maps(patches: Patches, parameters: Parameters, settings: Settings) -> Arrays:
    """The pixel variables of a result before any correction, each with the patch first."""
    method = method_for(
        replace(parameters, corrections=()), replace(settings, local_endmembers=False)
    )
    sweeps = parameters.final_sweeps
    return method.local_update(patches, None, sweeps, make_maps=result_maps, anomaly_step=0).maps


def misfit_maps(
    sample: ChunkArray[Chunk], parameters: Parameters, settings: Settings
) -> np.ndarray:
    """The brightness and the residual's RMSE of each valid pixel, as two rows."""
    return np.hstack(sample.map("misfit", partial(_misfit, parameters, settings)).items())


def _misfit(
    parameters: Parameters, settings: Settings, index: ChunkIndex, chunk: Chunk
) -> np.ndarray:
    maps = _solve_to_maps(patches := chunk.packed().patches, parameters, settings)
    return np.array([maps[name][patches.valid] for name in ("brightness", "residual_rmse")])


def maps_differ(
    sample: ChunkArray[Chunk], old: Parameters, new: Parameters, settings: Settings
) -> bool:
    """Whether the new parameters give abundances that a user could tell from the old."""
    total, count = sample.map("compare", partial(_difference, old, new, settings)).reduce(np.add)
    return bool(total > _NOTICEABLE * count)


def with_fewer_sweeps(
    sample: ChunkArray[Chunk], parameters: Parameters, settings: Settings
) -> Parameters:
    """The parameters with two final sweeps, unless that would change the maps."""
    fewer = replace(parameters, final_sweeps=2)
    if parameters.final_sweeps <= 2 or maps_differ(sample, parameters, fewer, settings):
        return parameters
    return fewer


def _difference(
    old: Parameters, new: Parameters, settings: Settings, index: ChunkIndex, chunk: Chunk
) -> np.ndarray:
    patches = chunk.packed().patches
    some = select(patches, slice(None, None, -(-patches.valid.size // _COMPARED_PIXELS)))
    before, after = (_solve_to_maps(some, each, settings)["abundance"] for each in (old, new))
    changes = np.abs(after - before)[some.valid]
    return np.array([changes.sum(dtype=float), changes.size])
