"""Naming and merging a result's materials, by hand or by a library."""

import json
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from helen_dask.api import Model, with_model
from helen_dask.inference.grouping import Grouping
from helen_dask.io.libraries import Library
from helen_dask.io.locations.access import StorageOptions, uses_storage_options
from helen_dask.io.locations.paths import PathLike
from helen_dask.io.stores.strict_zarr import as_result
from helen_dask.results.groups import Groups, grouping_of
from helen_dask.results.models import model_of, open_result_or_model, with_correction, write_result
from helen_dask.results.shadows import shadows_of, without_shadow
from helen_dask.schema import VARIABLES, pair_coords

_WHOLE = 0.999  # the least sum of the abundances of all materials


@uses_storage_options
def regroup(
    result: xr.Dataset | Model | PathLike,
    groups: Groups | Library,
    *,
    separate_shadow: bool = True,
    output: PathLike | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> Any:
    """Rename and merge materials, or share each out among a library's classes.

    Args:
        result: A result or a model, or the path of either.
        groups: For each new name, the material or materials that it takes; those left out stay as
            they are. Or a library: whatever `open_library` takes.
        separate_shadow: With a library, keep a dark class such as water only near a body of it, as
            `unmix` does. False shares the materials out and does no more.
        output: A Zarr store to write. The result's model goes along, if it has one.
        overwrite: Replace an earlier store of ours, once the new one is whole.
        storage_options: For fsspec, to reach a URL.

    Returns:
        A lazy result; or, given a model, one whose `apply` gives the new materials.

    Example:
        >>> result = hd.unmix(hd.simulate((20, 20), 3, purest=1.0), 3, model="field")
        >>> cover = hd.regroup(result, {"bright": ["endmember_1", "endmember_2"]})
        >>> list(cover.endmember.values)
        ['bright', 'endmember_3']
    """
    result = open_result_or_model(result)
    data = result.summary if isinstance(result, Model) else as_result(result)
    names, grouping, spectra = grouping_of(data, groups)
    shadows = shadows_of(data, spectra) if separate_shadow else None
    notes = _noted(data.endmember.values, names, grouping)
    notes |= {"dark_materials": np.compress(shadows.dark, names).tolist()} if shadows else {}
    model = result if isinstance(result, Model) else model_of(result)
    for correction in filter(None, [grouping, shadows]):
        model = model and with_correction(model, correction, names, notes)
    if isinstance(result, Model):
        if model and output is not None:
            model.save(output, overwrite=overwrite)
        return model
    regrouped = _regrouped(data, names, grouping, notes)
    regrouped = without_shadow(regrouped, shadows) if shadows else regrouped
    first = ["time"] * ("time" in data.dims) + ["endmember", "pair", "band"]
    regrouped = with_model(regrouped.transpose(*first, ..., missing_dims="ignore"), model)
    if output is None:
        return regrouped
    return write_result(regrouped, output, result.encoding.get("files", ()), overwrite)


def _noted(old: Iterable[str], new: list[str], grouping: Grouping) -> dict[str, Any]:
    shares = {
        name: {material: share for material, share in zip(old, row, strict=True) if share}
        for name, row in zip(new, grouping.shares.round(4).tolist(), strict=True)
    }
    return {"groups": shares}


def _covariances(data: xr.Dataset) -> list[xr.DataArray]:
    """In the order of the materials, which a selection may have changed; or none."""
    if not {"abundance_covariance", "pair_first"} <= set(data.variables):
        return []
    stored = [
        set(pair) for pair in zip(data.pair_first.values, data.pair_second.values, strict=True)
    ]
    coords = pair_coords(data.endmember.values)
    wanted = [set(p) for p in zip(coords["pair_first"][1], coords["pair_second"][1], strict=True)]
    if not wanted or not all(pair in stored for pair in wanted):
        return []
    return [data.abundance_covariance.isel(pair=[stored.index(pair) for pair in wanted])]


def _errors(
    grouping: Grouping, abundance: np.ndarray, std: np.ndarray, pairs: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    found = grouping.errors(abundance, std, pairs)
    if pairs is not None:
        return found
    # The errors of a selection need not sum to zero, as those of all the materials do.
    count, some = std.shape[-1], abundance.sum(-1, keepdims=True) < _WHOLE
    unrelated = np.zeros((*std.shape[:-1], count * (count - 1) // 2), std.dtype)
    apart = grouping.errors(abundance, std, unrelated)
    return np.where(some, apart[0], found[0]), np.where(some, apart[1], found[1])


def _regrouped(
    data: xr.Dataset, names: list[str], grouping: Grouping, notes: dict[str, Any]
) -> xr.Dataset:
    sizes = {"group": len(names), "group_pair": len(names) * (len(names) - 1) // 2}

    def along_materials(function: Any, arrays: list[xr.DataArray], *dims: str) -> Any:
        return xr.apply_ufunc(
            function,
            *(array.variable for array in arrays),
            input_core_dims=[["pair" if "pair" in a.dims else "endmember"] for a in arrays],
            output_core_dims=[[dim] for dim in dims],
            dask="parallelized",
            output_dtypes=[arrays[0].dtype] * len(dims),
            dask_gufunc_kwargs={
                "output_sizes": {dim: sizes[dim] for dim in dims},
                "allow_rechunk": True,
            },
        )

    new = {}
    if "abundance" in data:
        new["abundance"] = along_materials(grouping.abundance, [data.abundance], "group")
    if "abundance" in data and "abundance_std" in data:
        errors = [data.abundance, data.abundance_std, *_covariances(data)]
        new["abundance_std"], new["abundance_covariance"] = along_materials(
            partial(_errors, grouping), errors, "group", "group_pair"
        )
    for name in ("endmembers", "local_endmembers"):
        if name in data:
            spectra = [data[name], data.get(f"{name}_std", 0 * data[name])]
            new[name], new[f"{name}_std"] = along_materials(
                grouping.spectra, spectra, "group", "group"
            )
    for name, variable in new.items():
        like = data[name if name in data else name.removesuffix("_std").removesuffix("_covariance")]
        variable.attrs = {"long_name": VARIABLES[name].long_name} | (
            like.attrs if name in data else {}
        )
        variable.encoding = {k: v for k, v in like.encoding.items() if k == "grid_mapping"}
    if "abundance_covariance" not in data:
        new.pop("abundance_covariance", None)
    out = data.drop_dims(["endmember", "pair"], errors="ignore").assign(new)
    out = out.rename_dims({"group": "endmember"}).assign_coords(endmember=np.array(names, object))
    if "group_pair" in out.dims:
        out = out.rename_dims({"group_pair": "pair"}).assign_coords(pair_coords(names))
    notes = json.loads(data.attrs.get("notes", "{}")) | notes
    out.attrs, out.encoding = data.attrs | {"notes": json.dumps(notes)}, {}
    return out[[name for name in data if name in out] + [n for n in out if n not in data]]
