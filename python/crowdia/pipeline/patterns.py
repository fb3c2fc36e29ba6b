"""The detector's pattern, as it is stored and as one frame is corrected with it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from crowdia import _core
from crowdia.engine.cache import Cache
from crowdia.engine.keys import Product
from crowdia.frame import Frame, frame_of
from crowdia.io.fits import products
from crowdia.records import Amplitudes, Pattern, Warp
from crowdia.stages.ccd import series
from crowdia.stages.ccd.illumination import Illumination
from crowdia.stages.stored import read_frame, write_frame

#: The whole pattern, and the parts of two folds.
_LOADED = Cache(3)
_PARTS = "FINE", "COARSE"


def write_pattern(
    product: Product, found: _core.SurveyRound, illumination: Illumination | None
) -> None:
    arrays = {
        f"{name}{number}": part
        for number, fold in enumerate(found.folds)
        for name, part in zip(_PARTS, (fold.fine, fold.coarse), strict=True)
    }
    if illumination:
        arrays["RESPONSE"] = illumination.map(found.whole.data.shape)
    write_frame(product.target, frame_of(found.whole), arrays=arrays, key=product.key)


@dataclass(frozen=True)
class PatternFile:
    product: Product
    #: None for a frame that had no part in the pattern. It gets the mean of the folds'.
    fold: int | None
    amplitudes: Amplitudes
    response: float
    illumination: Illumination | None

    def load(self) -> Pattern:
        pattern: Pattern = _LOADED.get((self.product, self.fold), self._read)
        return pattern

    def remove(self, frame: Frame, warp: Warp) -> Frame:
        whole = _LOADED.get(self.product, partial(read_frame, self.product.path))
        frame = series.remove_pattern(frame, self.load(), whole, self.amplitudes, self.response)
        return self.illumination.remove(frame, warp) if self.illumination else frame

    def _read(self) -> Pattern:
        file = products.open_product(self.product.path)
        folds = range(series.FOLDS) if self.fold is None else [self.fold]
        sums = (sum(products.array_of(file, f"{name}{i}") for i in folds) for name in _PARTS)
        return Pattern(*(np.asarray(one / np.float32(len(folds))) for one in sums))
