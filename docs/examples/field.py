"""Maps of the leading patterns of an ocean field. Usage: field.py [SCHEDULER]"""

import sys

import numpy as np
import xarray as xr
from distributed import Client

from dask_cpcode.decomposition import PCA


def temperatures():
    """Make a field with one known pattern, in place of xr.open_dataarray(...)."""
    time = xr.DataArray(np.arange(120), dims="time")
    lat = xr.DataArray(np.arange(-75, 76, 10), dims="lat")
    lon = xr.DataArray(np.arange(0, 360, 15), dims="lon")
    pattern = np.exp(-((lat / 40) ** 2)) * np.cos(np.deg2rad(lon))
    field = 288 + np.sin(time / 5) * pattern
    field += 0.05 * np.random.default_rng(0).standard_normal(field.shape)
    land = (lat > 0) & (lon > 60) & (lon < 150)
    field = field.where(~land).assign_coords(time=time, lat=lat, lon=lon)
    return field.chunk(time=40), pattern.where(~land)


if __name__ == "__main__":
    with Client(*sys.argv[1:2]):
        field, pattern = temperatures()

        # A cell's variance should count in proportion to its area.
        weights = np.sqrt(np.cos(np.deg2rad(field.lat)))
        X = (field * weights).stack(cell=("lat", "lon")).dropna("cell", how="all")

        pca = PCA(n_components=3)
        scores = pca.fit_transform(X).compute()  # (time, component)

    # The cells' coordinates turn the rows of components_ into maps. Land is NaN again,
    # and reindex_like restores a latitude or longitude that is all land.
    components = xr.DataArray(
        pca.components_,
        dims=("component", "cell"),
        coords={"component": scores.component, **X.cell.coords},
    )
    maps = components.unstack("cell").reindex_like(field) / weights
    smoothed = (
        pca.inverse_transform(scores).unstack("cell").reindex_like(field) / weights
    )

    first = maps.sel(component="pca0")
    assert (first.isnull() == pattern.isnull()).all()
    assert abs(xr.corr(first, pattern)) > 0.99
    assert abs(smoothed - field).mean() < 0.05
    share = pca.explained_variance_ratio_[0]
    print(f"The first of the maps {dict(maps.sizes)} has {share:.0%} of the variance")
