"""xDEM's part of the comparisons. It runs in xDEM's own venv, on a scene saved by `xdem_peer`."""

import json
import sys
import warnings

import geopandas
import numpy as np
import shapely
import xdem
from affine import Affine
from xdem import spatialstats

from .measuring import measured

CRS = 32632


class Workflow:
    """The steps of xDEM's gallery example on error propagation, with its defaults."""

    def __init__(self, path):
        scene = np.load(path)
        pixel, self.stable = float(scene["pixel"]), scene["stable"]
        place = Affine(pixel, 0, 500_000, 0, -pixel, 5_200_000)
        self.dem, self.reference = (
            xdem.DEM.from_array(np.ma.masked_invalid(scene[name]), place, CRS, nodata=-9999)
            for name in ("dem", "reference")
        )
        rings = (shapely.Polygon(np.column_stack(place * tuple(ring.T))) for ring in scene["rings"])
        self.polygons = [geopandas.GeoDataFrame(geometry=[ring], crs=CRS) for ring in rings]

    def align(self, shift=True):
        method = (
            xdem.coreg.NuthKaab() + xdem.coreg.Deramp(poly_order=1)
            if shift
            else xdem.coreg.Deramp(poly_order=1)
        )
        aligned = method.fit_and_apply(self.reference, self.dem, inlier_mask=self.stable, random_state=1)
        self.difference = aligned - self.reference

    def precision(self):
        variables = xdem.terrain.get_terrain_attribute(self.reference, ["slope", "max_curvature"])
        self.sigma = spatialstats.infer_heteroscedasticity_from_stable(
            self.difference, variables, stable_mask=self.stable
        )[0]

    def correlation(self):
        self.parameters = spatialstats.infer_spatial_correlation_from_stable(
            self.difference,
            ["Gaussian", "Spherical", "Spherical"],
            stable_mask=self.stable,
            errors=self.sigma,
            random_state=1,
        )[1]

    def errors(self, polygons, **options):
        return spatialstats.spatial_error_propagation(
            polygons, self.sigma, self.parameters, random_state=1, **options
        )

    def means(self):
        values = self.difference.data.filled(np.nan)
        masks = (
            xdem.spatialstats.Vector(each).create_mask(self.difference, as_array=True).squeeze()
            for each in self.polygons
        )
        return [float(np.nanmean(values[mask])) for mask in masks]


class FromFiles(Workflow):
    """The same from the files of `analyse`, to its files."""

    def __init__(self, dem, reference, outlines):
        self.dem, self.reference = (xdem.DEM(each, load_data=True) for each in (dem, reference))
        self.outlines = geopandas.read_file(outlines)
        self.stable = ~spatialstats.Vector(self.outlines).create_mask(self.reference, as_array=True).squeeze()
        self.polygons = [self.outlines.iloc[[n]] for n in range(len(self.outlines))]

    def write(self, folder):
        self.align()
        self.precision()
        self.correlation()
        self.difference.save(f"{folder}/xdem difference.tif")
        self.sigma.save(f"{folder}/xdem precision.tif")
        sigma = list(map(float, self.errors(self.polygons)))
        self.outlines.assign(dh_mean=self.means(), dh_sigma=sigma).to_file(f"{folder}/xdem.gpkg")
        return sigma


def main(task, path, polygon=0):
    warnings.simplefilter("ignore")
    if task == "files":
        return FromFiles(*(f"{path}/{each}" for each in ("dem.tif", "reference.tif", "outlines.gpkg"))).write(
            path
        )
    work = Workflow(path)
    if task == "calibration":
        work.align(shift=False)
        work.precision()
        work.correlation()
        return {"mean": work.means(), "sigma": list(map(float, work.errors(work.polygons, subsample=10)))}
    stages = {"align": work.align, "precision": work.precision, "correlation": work.correlation}
    for stage in stages.values():
        stage()  # Compiles whatever numba has to, which the timings should not count.
    stages["polygon"] = lambda: work.errors([work.polygons[int(polygon)]])
    return {name: measured(stage)[1:] for name, stage in stages.items()}


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
