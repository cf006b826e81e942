"""Fit a model to a cube, and write the result."""

import argparse

from helen_dask.cli.calibrate import summary_of
from helen_dask.cli.cluster import add_cluster_options, connected
from helen_dask.cli.inputs import add_input, add_library, opened, opened_library
from helen_dask.cli.options import add_output, add_settings, given
from helen_dask.cli.references import REFERENCE_HELP, add_classes, class_options
from helen_dask.cli.workers import import_engine
from helen_dask.errors import InputError
from helen_dask.settings import CHECKPOINT_SECONDS, RULES, Settings


def configure(parser: argparse.ArgumentParser) -> None:
    add_input(parser, required=False)
    add_output(parser, "RESULT.zarr", required=False)
    parser.add_argument(
        "--config", metavar="JOB.toml", help="any of these options; flags override it"
    )
    parser.add_argument(
        "--resume",
        action="store_true",
        default=None,
        help="go on from the checkpoint, if there is one",
    )
    parser.add_argument(
        "--checkpoint-seconds",
        type=float,
        metavar="S",
        help=f"between checkpoints (default: {CHECKPOINT_SECONDS:g})",
    )
    add_library(parser)
    group = parser.add_argument_group("calibration")
    group.add_argument(
        "--reference", metavar="FILE", help=f"{REFERENCE_HELP}; it corrects the maps"
    )
    add_classes(group, "reference-")
    add_settings(parser)
    add_cluster_options(parser)


def run(args: argparse.Namespace) -> None:
    if not args.input or not args.output:
        raise InputError("unmix needs an input and an output: helen unmix INPUT -o RESULT.zarr")
    options = given(args, RULES)
    Settings.from_options(options)
    if not args.reference and (args.reference_classes or args.reference_class_column):
        raise InputError(
            "Those classes belong to a reference. Give --reference, or leave them out."
        )

    import_engine()
    from helen_dask.api import open_result, unmix_to_store
    from helen_dask.io.locations.paths import absolute, redact_url
    from helen_dask.io.stores.output import check_output
    from helen_dask.io.stores.store import axis_length
    from helen_dask.preparation import prepare_job

    cube = opened(args)
    library = opened_library(args, cube)
    known = prepare_job(cube, library, options)[2]
    check_output(
        args.output, "result", cube.encoding["files"], **given(args, ("overwrite", "resume"))
    )
    job = given(args, ("output", "overwrite", "resume", "checkpoint_seconds"))
    if args.reference:
        from helen_dask.results.calibrating import calibration_step

        # Without a library, --class-column can only mean the reference's.
        column = args.reference_class_column or (None if known else args.class_column)
        classes = class_options(args.reference_classes, column)
        materials = list(dict.fromkeys(map(str, known.names))) if known else []
        job["adjustment"] = calibration_step(cube, materials, args.reference, **classes)
    with connected(args):
        unmix_to_store(cube, library, options, progress=True, **job)
    if args.reference:
        print(summary_of(open_result(args.output)))
    count = axis_length(absolute(args.output), "endmember")
    print(f"wrote {count} endmembers to {redact_url(args.output)}")
