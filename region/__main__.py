"""The command line of `analyse_region`."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from contextlib import ExitStack

from ..core import DEFAULT_SEED
from ..core.change.workflow import Options
from ..core.runtime.errors import InputError
from ..core.runtime.monitor import Monitor
from ..core.statistics.density import Density
from .outlines import Outlines
from .workflow import Region, analyse_region


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "dem-uncertainty-region",
        description="Rates of elevation and volume change, with error bars, for a region that many DEM pairs cover. "
        "Run it again to resume. It exits with 1 if any pair could not be run, and with 2 on bad input.",
    )
    parser.add_argument(
        "pairs", help="a CSV file with dem, reference, dem_date, reference_date and perhaps name"
    )
    parser.add_argument("outlines", help="a vector file of polygons")
    parser.add_argument("folder", help="where the tables and the progress go")
    parser.add_argument("--id-field", default="", help="the field that labels each outline")
    parser.add_argument("--group-field", default="", help="a field whose values each get a total")
    parser.add_argument("--layer", default="", help="the layer, if the file has several")
    parser.add_argument(
        "--density", type=float, nargs=2, metavar=("KG_M3", "SIGMA"), help="such as 850 60, for masses"
    )
    parser.add_argument("--no-borrowing", action="store_true", help="let no pair use the others' variogram")
    parser.add_argument("--seed", type=int, default=DEFAULT_SEED)
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, help="local processes; one for each core by default")
    where.add_argument("--scheduler", help="the address of a Dask scheduler to run on")
    return parser


def _say(text: str) -> None:
    sys.stderr.write(f"{text}\n")


def _run(given: argparse.Namespace) -> Region:
    with ExitStack() as opened:
        executor = None
        if given.scheduler:
            try:
                from distributed import Client

                executor = opened.enter_context(Client(given.scheduler))
            except (ImportError, OSError, ValueError) as error:
                raise InputError(
                    f"Dask cannot be used: {error}. Install 'distributed', and check the address."
                ) from error
        return analyse_region(
            given.pairs,
            Outlines(given.outlines, given.id_field, given.group_field, given.layer),
            given.folder,
            executor=executor,
            workers=given.workers,
            options=Options(seed=given.seed, density=given.density and Density(*given.density)),
            borrow=not given.no_borrowing,
            monitor=Monitor(on_info=_say, on_warning=_say),
        )


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    try:
        region = _run(_parser().parse_args(arguments))
    except InputError as error:
        _say(str(error))
        return 2
    except KeyboardInterrupt:
        _say("Stopped. The finished pairs are saved: run the same command to go on.")
        return 130
    encoding = sys.stdout.encoding or "utf-8"
    sys.stdout.write(f"{region.headline}\n".encode(encoding, "replace").decode(encoding))
    return int(region.failed > 0)


if __name__ == "__main__":
    sys.exit(main())
