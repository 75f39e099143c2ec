"""xDEM's side of the alignment to points: each method's correction, and its seconds. It runs in xDEM's venv."""

import json
import sys
import time
import warnings

import geopandas
import numpy as np
import xdem
from affine import Affine
from xdem import coreg

METHODS = {
    "Nuth–Kääb": coreg.NuthKaab,
    "DhMinimize": coreg.DhMinimize,
    "ICP": lambda: coreg.ICP(only_translation=True),
    "LZD": lambda: coreg.LZD(only_translation=True),
}


def main(path):
    warnings.simplefilter("ignore")
    given, found = np.load(path), {name: [] for name in METHODS}
    pixel = float(given["pixel"])
    for shift, (rows, cols, z) in zip(given["shifts"], given["points"]):
        place = Affine(pixel, 0, 500_000 - shift[0], 0, -pixel, 5_200_000 - shift[1])
        dem = xdem.DEM.from_array(np.ma.masked_invalid(given["dem"] - shift[2]), place, 32632, nodata=-9999)
        # xDEM takes a pixel's height to lie at its north-west corner, so the points are given to it that way.
        rows, cols = rows - 0.5, cols - 0.5
        points = geopandas.GeoDataFrame(
            {"z": z},
            geometry=geopandas.points_from_xy(500_000 + cols * pixel, 5_200_000 - rows * pixel),
            crs=32632,
        )
        for name, method in METHODS.items():
            start = time.perf_counter()
            try:
                correction = method().fit(points, dem, z_name="z", random_state=1).to_translations()
            except Exception as error:
                print(f"{name} failed: {error!r}"[:200], file=sys.stderr)
                correction = [np.nan] * 3
            found[name].append([*map(float, correction), time.perf_counter() - start])
    return found


if __name__ == "__main__":
    print(json.dumps(main(sys.argv[1])))
