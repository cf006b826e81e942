"""Taking fitted parameters to another cube."""

import numpy as np

from helen_dask.inference.priors import PRIORS
from helen_dask.inference.repairs import blind_to
from helen_dask.inference.types import Arrays, Patches

_BAND_PARAMETERS = {"noise_variance", "least_noise", "misfit", "start_noise"}.union(
    ("misfit_directions", "probes", "shifts", "start_means"),
    *(prior.band_parameters for prior in PRIORS.values()),
)


def select_bands(parameters: Arrays, keep: np.ndarray) -> Arrays:
    kept = {
        name: value[..., keep] if name in _BAND_PARAMETERS else value
        for name, value in parameters.items()
    }
    if "probes" in kept and not keep.all():
        kept["probes"] = blind_to(kept["start_means"], kept["probes"])
    return kept


def level(pixels: np.ndarray) -> float:
    """The root mean square of a middling pixel."""
    return float(
        np.sqrt(np.median(np.einsum("ij,ij->i", pixels, pixels, dtype=float)) / pixels.shape[1])
    )


def scale_mismatch(patches: Patches, parameters: Arrays) -> float:
    """The level of these pixels over that of the pixels which the model was fitted on."""
    return level(patches.pixels[patches.valid]) / float(parameters["level"])
