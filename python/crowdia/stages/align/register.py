"""Alignment in position: the transform between two frames, and resampling with it.

The package works with the record `Warp`. `Transform` is its public form.
"""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crowdia import _core
from crowdia.config.loading import ConfigLike, load_config
from crowdia.errors import FitError, InputError, needing_memory
from crowdia.frame import Frame, cut, derived, meta_of, require_frame
from crowdia.io.fits import cards
from crowdia.io.headers import sky
from crowdia.records import Floats, Shape, Stars, Warp
from crowdia.stages.align.stars import find_stars

log = logging.getLogger(__name__)

#: If each frame has this many sources where both overlap, some must match.
WITNESSES = 4
#: Stars leave frames on the grid that their headers share if they are within three residuals of
#: it, but between these limits [px].
SAME_GRID = (0.05, 0.5)
#: A large image is searched around a small one, with margins of these shares of that.
MARGINS = (0.1, 1.0)
#: The degree up to which a warp follows the distortion of a WCS.
HIGHEST_DEGREE = 5


class Transform:
    """The map from a frame's pixels to a reference's, as `register` finds it.

    Attributes
    ----------
    shape : tuple of int
        The reference's rows and columns.
    stars : int
        The number of stars that were fitted.
    residual : float
        Their RMS distance from the fit, in the frame's pixels.
    """

    #: That of the frame, if it is known.
    _from_shape: Shape | None = None

    def __init__(self, warp: Warp) -> None:
        if not isinstance(warp, Warp):
            raise InputError("a Transform is made by crowdia.register; use that")
        self._warp = warp
        self.shape, self.stars, self.residual = warp.shape, warp.stars, warp.residual

    def __call__(self, x: ArrayLike, y: ArrayLike) -> tuple[Any, Any]:
        """The reference's x and y for positions in the frame, as numbers or arrays."""
        return self._apply(x, y, True)

    def inverse(self, x: ArrayLike, y: ArrayLike) -> tuple[Any, Any]:
        """The frame's x and y for positions in the reference.

        Parameters
        ----------
        x, y
            Numbers or arrays.
        """
        return self._apply(x, y, False)

    def _apply(self, x: ArrayLike, y: ArrayLike, forward: bool) -> tuple[Any, Any]:
        try:
            points = np.stack(np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float)), -1)
        except (TypeError, ValueError) as error:
            raise InputError(f"give x and y as numbers, or arrays of one shape ({error})") from None
        mapped = _core.map_points(self._warp, points.reshape(-1, 2), forward).reshape(points.shape)
        return mapped[..., 0][()], mapped[..., 1][()]

    def __repr__(self) -> str:
        return f"<Transform from {self.stars} stars, with a residual of {self.residual:.3f} px>"


def warp_of(transform: Transform) -> Warp:
    return transform._warp


def to_reference(warp: Warp, points: Floats) -> Floats:
    """Where rows of x and y in the frame lie on the reference."""
    return _core.map_points(warp, np.asarray(points, float), True)


def to_frame(warp: Warp, points: Floats) -> Floats:
    """The inverse of `to_reference`."""
    return _core.map_points(warp, np.asarray(points, float), False)


def affine(in_frame: Callable[[Floats], Floats], shape: Shape) -> Warp:
    """The warp that agrees with `in_frame` at the reference's centre, right edge and top edge."""
    half = 0.5 * np.array(shape[::-1])
    centre, right, top = in_frame(half - 0.5 + np.array([[0, 0], [1, 0], [0, 1]]) * half)
    return Warp(np.column_stack([centre, right - centre, top - centre]).tolist(), shape)


@needing_memory()
def register(frame: Frame, reference: Frame, *, config: ConfigLike = None) -> Transform:
    """Find the transform from the pixels of `frame` to those of `reference`.

    Any shift, rotation, scale and parity is found from the stars. The transform is affine, or a
    polynomial where the residuals call for one. If both headers have a WCS, no star is needed.

    Parameters
    ----------
    frame, reference
        Frames of one field, of any shapes.
    config
        Settings, of which the section ``registration`` counts.

    Returns
    -------
    Transform

    Raises
    ------
    FitError
        If there are too few stars and no WCS, or no pattern common to both.
    """
    settings = load_config(config).registration
    pair = require_frame(frame, "the frame"), require_frame(reference, "the reference")
    own, other = (cards.wcs_of(meta_of(one).cards) for one in pair)
    most, degree = settings.stars, settings.max_degree
    near = (
        stars_near(frame, other, reference.shape, most),
        stars_near(reference, own, frame.shape, most),
    )
    transform = Transform(first_placed(zip(*near, strict=True), degree, own, other)[0])
    transform._from_shape = frame.shape
    return transform


def stars_near(frame: Frame, wcs: str, shape: Shape, most: int) -> Iterator[Stars]:
    """Three lists of the frame's stars, ever further around where another image of this `wcs` and
    `shape` lies. Most stars of a survey's whole tile would be elsewhere, but a WCS may be off."""
    warp = through_sky(cards.wcs_of(meta_of(frame).cards), frame.shape, wcs, shape)
    whole, size = cache(partial(find_stars, frame, most)), frame.shape[::-1]
    for margin in MARGINS:
        corners = to_frame(warp, probes(shape, 16)) if warp else np.array([(0, 0), size])
        more = margin * np.ptp(corners, axis=0)
        ends = np.clip([corners.min(axis=0) - more, corners.max(axis=0) + more], 0, size)
        (left, top), (right, bottom) = ends.astype(int).tolist()
        if 0 < 2 * (right - left) * (bottom - top) < frame.data.size:
            part = find_stars(cut(frame, slice(top, bottom), slice(left, right)), most)
            yield replace(part, x=part.x + left, y=part.y + top, shape=frame.shape)
        else:
            yield whole()
    yield whole()


def first_placed(
    lists: Iterable[tuple[Stars, Stars]], max_degree: int, own_wcs: str, known_wcs: str
) -> tuple[Warp, Stars]:
    """`place` for the first of these pairs that it succeeds with, and the frame's stars in that."""
    failure = FitError()
    for stars, known in lists:
        try:
            return place(stars, known, max_degree, own_wcs, known_wcs), stars
        except FitError as error:
            failure = error
    raise failure


def match(
    stars: Stars, known: Stars, max_degree: int, own_wcs: str = "", known_wcs: str = ""
) -> Warp:
    """The warp between two lists of stars. The headers' WCS is a hint where stars are few."""
    found, failure = None, FitError()
    try:
        found = _core.register(stars, known, max_degree, None)
    except FitError as error:
        failure = error
    if found is None or found.stars < _core.AFFINE_STARS:
        hint = through_sky(own_wcs, stars.shape, known_wcs, known.shape)
        found = _core.register(stars, known, max_degree, hint) if hint else found
    if found is None:
        raise failure
    same = known_wcs and (own_wcs, stars.shape) == (known_wcs, known.shape)
    if same and found.stars < _core.FEW_STARS:
        found = _unmoved(found)
    return replace(found, wcs=known_wcs)


def place(
    stars: Stars, known: Stars, max_degree: int, own_wcs: str = "", known_wcs: str = ""
) -> Warp:
    """As `match`. If there are too few stars to say otherwise, the WCS alone is believed, and
    frames of one shape without any are taken to be shifted at most."""
    try:
        return match(stars, known, max_degree, own_wcs, known_wcs)
    except FitError:
        warp = through_sky(own_wcs, stars.shape, known_wcs, known.shape)
        if warp is None:
            if stars.shape != known.shape or min(len(stars), len(known)) >= WITNESSES:
                raise
            found = _core.register(stars, known, 1, affine(lambda at: at, known.shape))
            return replace(found, wcs=known_wcs)
        seen = inside(to_reference(warp, stars.positions), known.shape).sum()
        shown = inside(to_frame(warp, known.positions), stars.shape).sum()
        if min(seen, shown) >= WITNESSES or not overlap(warp, stars.shape):
            raise
        return replace(warp, wcs=known_wcs)


def _unmoved(found: Warp) -> Warp:
    """For frames whose headers give one grid: that grid, unless the stars plainly lie elsewhere."""
    points, same = probes(found.shape, 3), affine(lambda at: at, found.shape)
    apart = np.sqrt(np.mean(np.sum((to_frame(found, points) - points) ** 2, axis=1)))
    agree = apart < min(max(3 * found.residual, SAME_GRID[0]), SAME_GRID[1])
    return replace(found, coefficients=same.coefficients) if agree else found


def through_sky(own_wcs: str, own_shape: Shape, wcs: str, shape: Shape) -> Warp | None:
    """The warp of a frame onto a grid that their WCSs give, if both have one."""
    own, other = sky.wcs(own_wcs), sky.wcs(wcs)
    if own is None or other is None:
        return None

    def in_frame(at: Floats) -> Floats:
        return sky.to_pixels(own, sky.to_sky(other, at))

    warp, points = affine(in_frame, shape), probes(shape, 24)
    if not np.all(np.isfinite(warp.coefficients)):
        return None
    # Distortion means nothing far from the frame.
    wanted = in_frame(points)
    near = inside(wanted, own_shape, -0.1 * max(own_shape))
    if near.mean() < 0.25:
        return warp
    return fitted_warp(points[near], wanted[near], shape)


def fitted_warp(points: Floats, in_frame: Floats, shape: Shape) -> Warp:
    """The polynomial of the lowest degree that takes `points` of the grid to the frame's."""
    u, v = (2 * (points + 0.5) / shape[::-1] - 1).T
    for degree in range(1, HIGHEST_DEGREE + 1):
        terms = [u ** (total - j) * v**j for total in range(degree + 1) for j in range(total + 1)]
        solution = np.linalg.lstsq(design := np.column_stack(terms), in_frame)[0]
        if np.abs(design @ solution - in_frame).max() < sky.CLOSE:
            break
    return Warp(solution.T.tolist(), shape)


def overlap(warp: Warp, shape: Shape, cells: int = 16) -> float:
    """The share of a frame of `shape` that is on the grid, or of the grid that is on the frame."""
    covered = inside(to_frame(warp, probes(warp.shape, cells)), shape)
    on_grid = inside(to_reference(warp, probes(shape, cells)), warp.shape)
    return float(max(covered.mean(), on_grid.mean()))


def scale_of(warp: Warp) -> float:
    """The side of a pixel of the grid, in the frame's pixels."""
    centre, right, top = to_frame(warp, probes(warp.shape, 1) + np.array([[0, 0], [1, 0], [0, 1]]))
    return float(np.sqrt(abs(np.linalg.det([right - centre, top - centre]))))


@needing_memory()
def resample(frame: Frame, transform: Transform) -> Frame:
    """Interpolate `frame` onto the reference's grid, through 16 pixels for each.

    A frame with much finer pixels is averaged instead, so that nothing is aliased.

    Parameters
    ----------
    frame
        The frame that `transform` was found for.
    transform
        From `register`.

    Returns
    -------
    Frame
        With the reference's shape and WCS. Flux is kept. Pixels that the frame does not cover
        carry `Flag.OUTSIDE`, and a bad pixel flags the pixels that it has weight in.
    """
    if not isinstance(transform, Transform):
        raise InputError("give resample the transform that crowdia.register returns")
    if transform._from_shape not in (None, require_frame(frame, "the frame").shape):
        log.warning(
            "the frame has shape %s, but the transform was found for one of %s; register it",
            frame.shape,
            transform._from_shape,
        )
    return warped(frame, transform._warp)


def warped(frame: Frame, warp: Warp, blur: float = 0.0) -> Frame:
    """As `resample`. With `blur`, a sigma in the grid's pixels, the frame is averaged."""
    text = cards.with_wcs(meta_of(frame).cards, warp.wcs)
    planes = _core.average(frame, warp, blur) if blur else _core.resample(frame, warp)
    return derived(frame, planes, "resample", cards=text, transform=warp.coefficients)


def probes(shape: Shape, count: int) -> Floats:
    """The centres of `count` by `count` equal cells of a frame, as rows of x and y."""
    y, x = (np.mgrid[:count, :count].reshape(2, -1) + 0.5) / count
    return np.column_stack([x * shape[1] - 0.5, y * shape[0] - 0.5])


def inside(points: Floats, shape: Shape, margin: float = 0.0) -> Any:
    return np.all((points > margin - 0.5) & (points < np.array(shape[::-1]) - 0.5 - margin), axis=1)
