"""The fluxes of sources in the reference itself, among all its other stars."""

from crowdia import _core
from crowdia.frame import Floats
from crowdia.stages.measure import Points
from crowdia.stages.reference import Reference
from crowdia.stages.stars import find_stars


def reference_fluxes(reference: Reference, positions: Floats) -> tuple[Floats, Floats]:
    """The flux at each position, and its error."""
    stars = find_stars(reference.frame, 20_000).positions
    points = Points(_core.measure_direct(reference.frame, reference.psf, positions, stars))
    return points.flux, points.error
