"""The candidates' pictures side by side, each above its options."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import BinaryIO

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..files.pictures.writer import GreyScale
from ..metrics import bulk_range
from ..sensing.operators.base import Array

_SIDE, _MARGIN, _CAPTION, _ACROSS = 256, 12, 76, 3


def write_sheet(pictures: Sequence[Array], captions: Sequence[str], file: BinaryIO) -> None:
    across, cell = max(min(len(pictures), _ACROSS), 1), (_SIDE + _MARGIN, _SIDE + _CAPTION)
    sheet = Image.new(
        "L", (across * cell[0] + _MARGIN, -(-len(pictures) // across) * cell[1] + _MARGIN), 255
    )
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(13)
    for at, (picture, caption) in enumerate(zip(pictures, captions, strict=True)):
        left, top = _MARGIN + at % across * cell[0], _MARGIN + at // across * cell[1]
        levels = GreyScale(*bulk_range(picture), 8, "stretched").levels(picture)
        height, width = np.maximum(
            np.multiply(picture.shape, _SIDE) // max(picture.shape), 1
        ).tolist()
        sheet.paste(
            Image.fromarray(levels).resize((width, height), Image.Resampling.NEAREST), (left, top)
        )
        text = textwrap.fill(
            "".join(c if c.isprintable() else "?" for c in caption),
            40,
            break_on_hyphens=False,
            max_lines=4,
        )
        draw.text((left, top + _SIDE + 4), text, 0, font, spacing=2)
    sheet.save(file, "PNG")
