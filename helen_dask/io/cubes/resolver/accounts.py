"""Whether a header beside an image is that image's own."""

import numpy as np

from helen_dask.errors import InputError
from helen_dask.io.cubes.resolver.choices import warn
from helen_dask.io.cubes.statement import Account
from helen_dask.io.locations.paths import shown


def states_scale(account: Account) -> bool:
    return account.gain is not None or account.offset is not None


def _objection(account: Account, shape: tuple[int, ...], dtype: np.dtype) -> str | None:
    for stated, size, what in zip(account.sizes, shape, ("rows", "columns", "bands"), strict=True):
        if stated not in (None, size):
            return f"describes {stated} {what}, but the image has {size}"
    if account.owner:
        return f"belongs to {shown(account.owner)}"
    stated_type = account.dtype
    if stated_type is not None and stated_type.kind != dtype.kind and states_scale(account):
        return f"describes {stated_type.name} values, but the image holds {dtype.name}"
    return None


def own_accounts(
    accounts: list[Account], shape: tuple[int, ...], dtype: np.dtype, name: str
) -> list[Account]:
    kept = []
    for account in accounts:
        if (objection := _objection(account, shape, dtype)) is None:
            kept.append(account)
        elif account.binding:
            raise InputError(
                f"{account.origin} {objection}. Use the metadata that came with {name}."
            )
        elif not account.fallback and (states_scale(account) or account.centres is not None):
            warn(
                f"{account.origin} {objection}, so its scale and wavelengths are not used for "
                f"{name}. If the values need scaling, give scale (--scale)."
            )
    return kept
