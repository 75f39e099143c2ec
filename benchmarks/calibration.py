"""Do 95% intervals hold the truth 95% of the time, and are they no wider than they must be?

Each scene goes through the whole workflow, blind and with its defaults. Results are kept in
build/calibration, so that a long run can resume: delete that folder after changing the code.
"""

import argparse
import json
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from dem_uncertainty.core.api import analyse_arrays
from dem_uncertainty.core.grids.stable import Ground
from tools.checkout import ROOT

from .families import FAMILIES, make_case
from .measuring import machine, print_table
from .xdem_peer import run_xdem, xdem_python

FIRST_SEED = 1000
SIZE_CLASSES = {"small": (0, 600), "medium": (600, 5500), "large": (5500, np.inf)}


def score(family, seed):
    """Our errors and σ for one scene, the truth, the share of stable ground left out, and the verdict."""
    case = make_case(family, seed)
    result = analyse_arrays(
        case.dem, case.scene.reference, case.scene.grid.dx, polygons=case.scene.shapes, unstable=~case.stable
    )
    ground = result.alignment.ground.read(case.scene.grid.whole)
    changes = [row.change for row in result.inventory.features]
    return {
        "pixels": [shape.pixels for shape in case.scene.shapes],
        "error": [each.mean - truth for each, truth in zip(changes, case.change)],
        "sigma": [each.sigma for each in changes],
        "true": case.sigma(result).tolist(),
        "plain error": [each.plain_mean - truth for each, truth in zip(changes, case.change)],
        "plain sigma": [each.plain_sigma for each in changes],
        "terms": [each.kind for each in result.alignment.record.systematic],
        "directed": any(each.directed for each in result.model.components),
        "passed": result.verdict == "pass",
        "left out": float(np.mean(ground[np.isfinite(ground) & case.stable] > Ground.MASKED)),
    }


def score_xdem(family, seed):
    case = make_case(family, seed)
    found = run_xdem("calibration", case.scene, case.dem, case.stable)
    return {
        "error": (found["mean"] - case.change).tolist(),
        "sigma": found["sigma"],
        "true": case.sigma().tolist(),
    }


def kept(task):
    scorer, name, seed = task
    path = ROOT / "build" / "calibration" / f"{scorer.__name__} {name} {seed}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(scorer(FAMILIES[name], seed)))
    return json.loads(path.read_text())


def summary(scores, sizes=(0, np.inf)):
    """Coverage in per cent and its standard error over scenes; the median and 90th percentile of |ln(σ / true σ)|."""
    error, sigma, true = (
        np.array([each[key] for each in scores], float) for key in ("error", "sigma", "true")
    )
    pixels = np.array([each.get("pixels", np.ones(error.shape[1])) for each in scores])
    used = np.isfinite(error + sigma + true) & (pixels >= sizes[0]) & (pixels < sizes[1])
    held = 100 * ((np.abs(error) <= 1.96 * sigma) & used).sum(axis=1) / used.sum(axis=1)
    return (
        held.mean(),
        held.std() / np.sqrt(max(len(held) - 1, 1)),
        *np.percentile(np.abs(np.log(sigma / true))[used], [50, 90]),
    )


def corrected(scores):
    """What the corrections gained, how the plain intervals fared, and what was kept."""
    after, before, sigma = (
        np.array([each[key] for each in scores]) for key in ("error", "plain error", "plain sigma")
    )
    kept = Counter(kind for each in scores for kind in set(each["terms"]))
    return (
        f"{np.sqrt(np.nanmean(after**2) / np.nanmean(before**2)):.2f}",
        f"{100 * np.mean((np.abs(before) <= 1.96 * sigma)[np.isfinite(before)]):.1f}",
        ", ".join(f"{kind} {count}" for kind, count in kept.most_common()) or "none",
        sum(each["directed"] for each in scores),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--scenes", type=int, default=30, help="per family; the reference family gets twice as many"
    )
    parser.add_argument("--xdem", type=int, default=4, help="how many of each family's scenes xDEM gets too")
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="the first seed")
    parser.add_argument("--families", nargs="+", default=list(FAMILIES), choices=list(FAMILIES))
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    print(machine())
    if options.xdem:
        xdem_python()
    ours, corrections, compared = [], [], []
    with ProcessPoolExecutor(options.workers) as pool:
        for name in options.families:
            count, shared = (n * (2 if name == "reference" else 1) for n in (options.scenes, options.xdem))
            scores = list(pool.map(kept, [(score, name, options.first + n) for n in range(count)]))
            coverage, error, median, high = summary(scores)
            by_size = [f"{summary(scores, sizes)[0]:.1f}" for sizes in SIZE_CLASSES.values()]
            ideal = summary([{**each, "sigma": each["true"]} for each in scores])[0]
            left_out = [each["left out"] for each in scores]
            ours.append(
                [
                    name,
                    count,
                    f"{coverage:.1f} ± {error:.1f}",
                    *by_size,
                    f"{ideal:.1f}",
                    f"{median:.3f}",
                    f"{high:.3f}",
                    f"{np.mean(left_out):.2%}, {max(left_out):.1%}",
                    sum(each["passed"] for each in scores),
                ]
            )
            corrections.append([name, *corrected(scores)])
            if shared:
                peer = list(pool.map(kept, [(score_xdem, name, options.first + n) for n in range(shared)]))
                figures = (summary(each) for each in (scores[:shared], peer))
                compared.append([name, shared, *(f"{c:.0f}%, {m:.2f}, {h:.2f}" for c, _, m, h in figures)])
    print_table(
        [
            "Family",
            "Scenes",
            "Coverage (%)",
            *SIZE_CLASSES,
            "With true σ",
            "Median",
            "90th",
            "Left out: mean, most",
            "Passed",
        ],
        ours,
    )
    print_table(
        ["Family", "RMSE over plain", "Plain coverage (%)", "Scenes with each term", "With a direction"],
        corrections,
    )
    print_table(["Family", "Scenes", "Ours: coverage, median, 90th", "xDEM: the same"], compared)


if __name__ == "__main__":
    main()
