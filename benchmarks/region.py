"""Whole regions on a Dask cluster of local processes: time, the client's memory, a killed worker, and coverage."""

import argparse
import os
import shutil
import signal
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
from distributed import Client, LocalCluster

from dem_uncertainty.core import Monitor, Options
from dem_uncertainty.region import Outlines, analyse_region
from tools.checkout import ROOT

from .measuring import machine, measured, print_table

sys.path.append(str(ROOT / "tests"))
from support.regions import read_table, write_region

FOLDER = ROOT / "build" / "region"
WORKERS = 2


def fresh(name):
    shutil.rmtree(FOLDER / name, ignore_errors=True)
    return FOLDER / name


def as_client(address, planted, name, kill):
    """In a process of its own, whose peak memory is then the client's alone."""
    with Client(address) as client:
        victims = list(client.run(os.getpid).values())[: int(kill)]

        def watch(share):
            if share > 0.4 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        outlines, executor = Outlines(planted.outlines, "label", "site"), client.get_executor()
        return measured(
            lambda: analyse_region(
                planted.table, outlines, fresh(name), executor=executor, monitor=Monitor(watch)
            )
        )


def scores(planted, totals, sigma="vol_rate_sigma"):
    """Each site's miss, in its σ."""
    return np.array(
        [
            (
                row["vol_rate"]
                - planted.volume_rate([k for k in planted.rates if k.split("-")[0] == row["group"]])
            )
            / row[sigma]
            for row in totals[:-1]
        ]
    )


def coverage_row(name, z):
    return [name, len(z), f"{np.mean(np.abs(z) < 1.96):.1%}", f"{np.sqrt(np.mean(z**2)):.2f}"]


def scaling(address, seed):
    rows, tables = [], {}
    for count, kill in ((20, False), (20, True), (200, True)):
        planted, name = write_region(fresh(f"{count} pairs"), count, seed), f"out {count} {kill}"
        with ProcessPoolExecutor(1, get_context("spawn")) as apart:
            region, seconds, peak = apart.submit(as_client, address, planted, name, kill).result()
        if not tables:
            with ThreadPoolExecutor(1) as alone:
                serial = analyse_region(
                    planted.table,
                    Outlines(planted.outlines, "label", "site"),
                    fresh("serial"),
                    executor=alone,
                )
            tables = read_table(serial.files["outlines"])
        same = read_table(region.files["outlines"])[: len(tables)] == tables
        rows.append(
            [
                count,
                "yes" if kill else "no",
                f"{seconds:.0f} s",
                f"{seconds / count:.2f} s",
                f"{peak / 1e6:.0f} MB",
                region.failed,
                "yes" if same else "NO",
            ]
        )
    print_table(
        ["Pairs", "A worker killed", "Time", "For each", "Client's peak", "Failed", "As one at a time"], rows
    )
    total = region.totals[-1]
    print(
        f"All 200 pairs miss by {(total['vol_rate'] - planted.volume_rate()) / total['vol_rate_sigma']:+.2f} σ\n"
    )
    return [coverage_row("One pair", scores(planted, region.totals))]


def sharing(address, seed, count=80):
    """Sites where two pairs share a reference and its outlines, and sites with next to no stable ground."""
    planted = write_region(
        fresh("mixed"), 2 * count, seed + 1, 100, scarce=range(count, 2 * count), split=range(count)
    )
    outlines, options, folder = (
        Outlines(planted.outlines, "label", "site"),
        Options(check=False),
        fresh("out mixed"),
    )
    with Client(address) as client:
        lent, own = (
            analyse_region(
                planted.table, outlines, folder, executor=client.get_executor(), options=options, borrow=each
            ).totals
            for each in (True, False)
        )
    split = np.array([int(row["group"]) < count for row in lent[:-1]])
    return [
        coverage_row("Two pairs with one reference", scores(planted, lent)[split]),
        coverage_row("The same, taken as independent", scores(planted, lent, "sig_apart")[split]),
        coverage_row("Scarce stable ground, borrowing", scores(planted, lent)[~split]),
        coverage_row("The same, not borrowing", scores(planted, own)[~split]),
    ]


def main():
    parts = {each.__name__: each for each in (scaling, sharing)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    print(machine())
    with LocalCluster(n_workers=WORKERS, threads_per_worker=1, dashboard_address=None) as cluster:
        rows = [
            row for name in arguments.parts for row in parts[name](cluster.scheduler_address, arguments.seed)
        ]
    print_table(["A site's total, from", "Sites", "Inside the 95% interval", "RMS miss over σ"], rows)


if __name__ == "__main__":
    main()
