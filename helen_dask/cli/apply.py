"""Unmix new data with a fitted model, in one pass."""

import argparse

from helen_dask.cli.cluster import add_cluster_options, connected
from helen_dask.cli.inputs import add_input, opened
from helen_dask.cli.options import add_output, add_settings, given
from helen_dask.cli.workers import import_engine


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model_store", metavar="MODEL", help="a saved model, or a result")
    add_input(parser)
    add_output(parser, "RESULT.zarr")
    add_settings(parser, ["local_endmembers"])
    add_cluster_options(parser)


def run(args: argparse.Namespace) -> None:
    import_engine()
    from helen_dask.api import load_model
    from helen_dask.io.locations.paths import absolute, redact_url
    from helen_dask.io.stores.output import check_output

    model, cube = load_model(args.model_store), opened(args)
    check_output(
        args.output,
        "result",
        [absolute(args.model_store), *cube.encoding["files"]],
        overwrite=bool(args.overwrite),
    )
    model.apply(cube)  # lazy: it only checks the bands and the units
    with connected(args):
        model.apply(cube, progress=True, **given(args, ("output", "overwrite", "local_endmembers")))
    print(f"wrote {redact_url(args.output)}")
