"""xDEM's side of the blind tests: each outline's mean after each of its pipelines. It runs in xDEM's venv."""

import json
import sys
import warnings
from collections import defaultdict

import numpy as np
import xdem
from affine import Affine
from xdem import coreg

STEPS = {
    "Nuth–Kääb": coreg.NuthKaab,
    "ICP": lambda: coreg.ICP(subsample=30_000),
    "LZD": lambda: coreg.LZD(subsample=50_000),
    "plane": lambda: coreg.Deramp(poly_order=1),
    "Deramp 2": lambda: coreg.Deramp(poly_order=2),
    "Deramp 3": lambda: coreg.Deramp(poly_order=3),
    "height": lambda: coreg.TerrainBias("elevation", bin_sizes=30),
    "curvature": lambda: coreg.TerrainBias("max_curvature"),
    "along rows": lambda: coreg.DirectionalBias(0, fit_or_bin="bin", bin_sizes=30),
    "along columns": lambda: coreg.DirectionalBias(90, fit_or_bin="bin", bin_sizes=30),
}
# Every start of each of these chains is a pipeline.
CHAINS = (
    ("Nuth–Kääb", "plane", "curvature"),
    ("Nuth–Kääb", "plane", "height"),
    ("Nuth–Kääb", "plane", "along rows", "along columns"),
    ("Nuth–Kääb", "Deramp 2", "height", "along rows", "along columns"),
    ("Nuth–Kääb", "Deramp 3"),
    ("ICP", "Nuth–Kääb", "Deramp 2"),
    ("LZD", "Deramp 2"),
    ("Deramp 2", "height"),
    ("Deramp 3",),
    ("height",),
)


def main(path):
    warnings.simplefilter("ignore")
    pair, found = np.load(path), defaultdict(list)
    place = Affine(float(pair["pixel"]), 0, 500_000, 0, -float(pair["pixel"]), 5_200_000)
    dem, reference = (
        xdem.DEM.from_array(np.ma.masked_invalid(pair[name]), place, 32632, nodata=-9999)
        for name in ("dem", "reference")
    )
    for labels, kept in zip(pair["labels"], pair["kept"]):
        done = {(): dem}
        for chain in sorted(
            {each[:length] for each in CHAINS for length in range(1, len(each) + 1)}, key=len
        ):
            try:
                done[chain] = STEPS[chain[-1]]().fit_and_apply(
                    reference, done[chain[:-1]], inlier_mask=kept, random_state=1
                )
            except Exception as error:
                print(f"{' + '.join(chain)} failed: {error!r}"[:200], file=sys.stderr)
                continue
            left = (done[chain] - reference).data.filled(np.nan)
            found[" + ".join(chain)] += [
                float(np.nanmean(left[labels == n])) for n in range(1, labels.max() + 1)
            ]
    # A pipeline that failed on a layout is not compared.
    return {
        name: means for name, means in found.items() if len(means) == pair["labels"].max(axis=(1, 2)).sum()
    }


if __name__ == "__main__":
    print(json.dumps(main(sys.argv[1])))
