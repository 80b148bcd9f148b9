"""One underlying's surface with smooth smiles, since local variance comes from their curvature."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d, map_coordinates, spline_filter1d

from batches.market.keys import Keys
from batches.market.surface import Surface
from batches.table.arrays import Floats, Ints

_POINTS, _REACH = 321, 4.0  # even in arsinh(log strike / (2 deviations)), to that far on each side
_BLUR = 2.0  # points; about a tenth of a deviation at the money
_LEAST_VOLATILITY = 1e-4


@dataclass(frozen=True)
class SmoothSurface(Surface):
    centres: Floats  # of each smile, as a log strike
    widths: Floats
    splines: Floats  # of the volatility, one smile after another

    @staticmethod
    def around(surface: Surface, number: int, spot: float) -> "SmoothSurface":
        """`spot` is in the surface's units. The underlying becomes number 0."""
        smiles = np.arange(surface.smiles.starts[number], surface.smiles.ends[number])
        years, money = surface.smiles.values[smiles], np.nan_to_num(surface.forwards[smiles], nan=spot)
        widths = 2 * np.maximum(surface.on_smile(smiles, money), _LEAST_VOLATILITY) * np.sqrt(years)
        grid = np.log(money)[:, None] + widths[:, None] * np.sinh(np.linspace(-_REACH, _REACH, _POINTS))
        given = map(slice, surface.points.starts[smiles], surface.points.ends[smiles])
        variances = [
            _variances(surface.points.values[some], surface.volatilities[some], time, logs)
            for some, time, logs in zip(given, years, grid, strict=True)
        ]
        # Blurring what the first blur took away, and adding it back, leaves a cubic as it is.
        rough = np.sqrt(np.maximum(variances, 0) / years[:, None])
        blurred = gaussian_filter1d(rough, _BLUR, mode="nearest")
        blurred += gaussian_filter1d(rough - blurred, _BLUR, mode="nearest")
        splines, keys = spline_filter1d(blurred, mode="mirror").ravel(), Keys.of(0 * smiles, years, 1)[0]
        return SmoothSurface(keys, keys, np.empty(0), surface.forwards[smiles], np.log(money), widths, splines)

    def on_smile(self, smile: Ints, strikes: Floats) -> Floats:
        reach = np.arcsinh((np.log(np.maximum(strikes, 1e-300)) - self.centres[smile]) / self.widths[smile])
        places = np.clip((reach / _REACH + 1) * (_POINTS - 1) / 2, 1, _POINTS - 3) + smile * _POINTS
        return map_coordinates(self.splines, places[None], prefilter=False)


def _variances(strikes: Floats, volatilities: Floats, years: float, at: Floats) -> Floats:
    """A spline in the log strike. A kink at an edge would be arbitrage, so its slope goes on there, and fades."""
    if np.count_nonzero(usable := strikes > 0) < 2:
        return np.full(len(at), volatilities[-1] ** 2 * years)
    logs = np.log(strikes[usable])
    spline, edge = CubicSpline(logs, volatilities[usable] ** 2 * years, bc_type="natural"), np.clip(at, *logs[[0, -1]])
    variance, rise = np.maximum(spline(edge), 1e-300), spline(edge, 1) * np.sign(at - edge)
    fading = np.where(rise >= 0, 6 * np.sqrt(variance), np.minimum(np.sqrt(variance), 0.3 * variance / np.abs(rise)))
    return variance - rise * fading * np.expm1(-np.abs(at - edge) / fading)
