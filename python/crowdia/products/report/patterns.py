"""What the page shows of the patterns that the series has found in the detector."""

import logging
from typing import Any

import numpy as np

from crowdia.errors import CrowdiaError
from crowdia.frame import frame_of
from crowdia.io.fits import products
from crowdia.products import pictures
from crowdia.products.results import Results
from crowdia.records import Image

log = logging.getLogger(__name__)

#: The most patterns that are shown, and the longest side of their pictures.
MOST, SIDE = 12, 600


def describe(results: Results) -> list[dict[str, Any]]:
    folders = [field.path / name for field in results.fields.values() for name in field.filters]
    shown = []
    for folder in [one for one in folders if (one / "pattern.fits").is_file()][:MOST]:
        try:
            file = products.open_product(folder / "pattern.fits")
            pattern = frame_of(*products.planes_in(file))
            response = products.array_of(file, "RESPONSE") if file.named("RESPONSE") else None
        except CrowdiaError as error:
            log.warning("%s; the report leaves it out", error)
            continue
        image = pictures.shrunk(pattern.data, SIDE)
        reach = float(np.quantile(np.abs(image), 0.995)) or 1.0
        shown.append(
            {
                "name": f"{folder.parent.name}/{folder.name}",
                "picture": pictures.png(pictures.linear(image, -reach, reach)),
                "range": f"{-reach:.2g} to {reach:.2g} ADU",
                "defects": int(np.count_nonzero(~pattern.usable)),
                "response": None if response is None else _response(response, image.shape),
            }
        )
    return shown


def _response(cells: Image, shape: tuple[int, ...]) -> dict[str, str]:
    low, high = float(cells.min()), float(cells.max())
    rows, columns = (np.arange(n) * m // n for n, m in zip(shape, cells.shape, strict=True))
    picture = pictures.png(pictures.linear(cells[np.ix_(rows, columns)], low, high))
    return {"picture": picture, "range": f"{low:.3f} to {high:.3f}"}
