"""A matrix on the page has a small picture for each row, which the browser stretches to any width."""

import numpy as np
from PIL import Image

from jpji_bids.report.brain import data_uri

PIXELS = 1400  # across, about. A browser smooths what it stretches, so a cell is many pixels wide.
MOST_WITH_GAPS = 100


def row_picture(colours: np.ndarray, gaps: bool = True) -> str:
    """From cells x channels, which are red, green, blue, and perhaps opacity."""
    cells = np.repeat(colours.astype(np.uint8)[:, None], max(1, PIXELS // len(colours)), axis=1)
    if gaps and len(colours) <= MOST_WITH_GAPS:
        cells[:, -2:] = 255
    return data_uri(Image.fromarray(cells.reshape(1, -1, colours.shape[1])), "png")
