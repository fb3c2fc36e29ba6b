"""What the page shows of the patterns that the series has found in the detector."""

import logging
from typing import Any

import numpy as np

from crowdia.errors import CrowdiaError
from crowdia.products import pictures
from crowdia.products.results import Results
from crowdia.stages.stored import read_frame

log = logging.getLogger(__name__)

#: The most patterns that are shown, and the longest side of their pictures.
MOST, SIDE = 12, 600


def describe(results: Results) -> list[dict[str, Any]]:
    folders = [field.path / name for field in results.fields.values() for name in field.filters]
    shown = []
    for folder in [one for one in folders if (one / "pattern.fits").is_file()][:MOST]:
        try:
            pattern = read_frame(folder / "pattern.fits")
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
            }
        )
    return shown
