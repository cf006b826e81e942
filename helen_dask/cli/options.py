"""Flags that several commands share. One that is not given is None, so a job file can set it."""

import argparse
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

from helen_dask.settings import RULES, Settings

READING = (
    *("variable", "axes", "pixel_order", "scale", "offset", "nodata"),
    *("drop_wavelengths", "mask", "mask_bands", "bbox"),
)
_MAIN_SETTINGS = (
    "n_endmembers",
    "model",
    "prior",
    "patch_size",
    "fix_endmembers",
    "max_iter",
    "tol",
    "sample_pixels",
    "seed",
    "local_endmembers",
)


def given(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def add_input(parser: argparse.ArgumentParser, required: bool = True) -> None:
    parser.add_argument(
        "input",
        nargs="+" if required else "*",
        metavar="INPUT",
        help="files, URLs or a glob; several make a mosaic, or a stack if each is one band",
    )
    group = parser.add_argument_group("reading")
    group.add_argument(
        "--variable", metavar="NAME", help="the cube to take from a file with several"
    )
    group.add_argument(
        "--axes", metavar="ORDER", help="of an array that does not name them, as in band,y,x"
    )
    group.add_argument(
        "--pixel-order",
        choices=("rows", "columns"),
        help="how the pixels of a band-by-pixel matrix run",
    )
    group.add_argument(
        "--scale", type=float, help="multiplies stored values, in place of the file's own"
    )
    group.add_argument(
        "--offset", type=float, help="is added after the scale, in place of the file's own"
    )
    group.add_argument("--nodata", type=float, help="a stored value that means no data")
    group.add_argument(
        "--drop-wavelengths", metavar="RANGES", help="in nm, as in 1340-1445,1790-1955"
    )
    group.add_argument(
        "--mask",
        metavar="FILE",
        action="append",
        help="leave out pixels where it is not 0; once, or for each input",
    )
    group.add_argument(
        "--mask-bands", metavar="NAMES", help="flags of an EMIT mask (default: cloud,cirrus)"
    )
    group.add_argument(
        "--bbox",
        type=float,
        nargs=4,
        metavar=("WEST", "SOUTH", "EAST", "NORTH"),
        help="in the cube's CRS",
    )


def opened(args: argparse.Namespace, source: Any = None) -> Any:
    from helen_dask.io.cubes.opening import open_cube

    return open_cube(source or args.input, **given(args, READING))


def add_output(parser: argparse.ArgumentParser, metavar: str, required: bool = True) -> None:
    parser.add_argument("-o", "--output", metavar=metavar, required=required, help="a path or URL")
    parser.add_argument(
        "--overwrite",
        action="store_true",
        default=None,
        help="replace an earlier output, once the new one is whole",
    )


def _count(text: str) -> int | str:
    return int(text) if text.lstrip("-").isdigit() else text


def add_settings(parser: argparse.ArgumentParser, names: Iterable[str] = RULES) -> None:
    main, parts = (
        parser.add_argument_group("fitting"),
        parser.add_argument_group("a model's ingredients"),
    )
    defaults = {entry.name: entry.default for entry in fields(Settings)}
    for name in names:
        rule, flags = (
            RULES[name],
            ["-n"] * (name == "n_endmembers") + [f"--{name.replace('_', '-')}"],
        )
        how: dict[str, Any] = {
            "type": _count if rule.words else rule.kind,
            "metavar": "N" if rule.kind is int else "X",
        }
        if rule.kind is bool:
            how = {"action": argparse.BooleanOptionalAction}
        elif rule.kind is str:
            how = {"choices": rule.words}
        default = "" if defaults[name] is None else f" (default: {defaults[name]})"
        (main if name in _MAIN_SETTINGS else parts).add_argument(
            *flags, help=rule.help + default, **how
        )
