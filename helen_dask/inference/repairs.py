"""Taking the sensor's artefacts out of each pixel. `starts/artefacts.py` finds them.

Each has a probe, which measures it and sees nothing in a mixture of the mean spectra, and a
shift, which is what one unit of it adds to the pixel.
"""

import numpy as np

from helen_dask.inference.types import Arrays

_WILD = 1e6  # times the scene's peak


def blind_to(means: np.ndarray, probes: np.ndarray) -> np.ndarray:
    return probes - probes @ np.linalg.pinv(means, rcond=1e-6) @ means


def repaired(pixels: np.ndarray, parameters: Arrays) -> np.ndarray:
    if "probes" not in parameters:
        return pixels
    probes, shifts = (parameters[name].astype(np.float32) for name in ("probes", "shifts"))
    rows = pixels.reshape(-1, pixels.shape[-1])
    with np.errstate(over="ignore", invalid="ignore"):
        sizes = rows @ probes.T
    sizes[~(np.abs(sizes) < _WILD * parameters["scale"])] = 0
    out = sizes @ shifts
    np.subtract(rows, out, out=out)
    out.flags.writeable = False
    return out.reshape(pixels.shape)
