"""A picture of images and simple charts, drawn with Pillow.

Every run draws these, and matplotlib takes longer over them than a small pair takes to subtract.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

from sfftcore.image import Array, Box
from sfftcore.io.files import PathLike, atomic

GREYS = ("#000000", "#ffffff")
SIGNED = ("#0a3566", "#4a95c4", "#f7f7f7", "#d8654f", "#6b0620")
HEAT = ("#05051a", "#55197d", "#b83a78", "#fa8a60", "#fcfac0")
MISSING = "#b9c0c9"
LINE_HEIGHT = 16
SMOOTHING = 2  # Pillow's lines are jagged, so a chart is drawn this much larger and shrunk.


@cache
def _font(size: int) -> Any:
    return ImageFont.load_default(size)


def colored(shares: Array, colors: Sequence[str]) -> Array:
    """[y, x, RGB] of values that run through the `colors` from 0 to 1."""
    stops, at = np.array([ImageColor.getrgb(each) for each in colors]), np.linspace(0, 1, 255)
    ramp = [np.interp(at, np.linspace(0, 1, len(stops)), each) for each in stops.T]
    table = np.vstack([np.transpose(ramp), ImageColor.getrgb(MISSING)]).astype(np.uint8)
    return table[np.nan_to_num(np.clip(shares, 0, 1) * 254 + 0.5, nan=255).astype(np.uint8)]


def tint(pixels: Array, where: Array, color: str) -> Array:
    pixels[where] = 0.7 * pixels[where] + 0.3 * np.array(ImageColor.getrgb(color))
    return pixels


@dataclass(frozen=True)
class Panel:
    """A part of a sheet, with the values at its left and right, and its lower and upper edges."""

    box: Box
    x: tuple[float, float]
    y: tuple[float, float]

    def at(self, x: Any, y: Any) -> tuple[Any, Any]:
        rows, columns = self.box.shape
        across = (x - self.x[0]) / (self.x[1] - self.x[0])
        up = (y - self.y[0]) / (self.y[1] - self.y[0])
        return self.box.x0 + across * columns, self.box.y1 - up * rows


class Sheet:
    """Its own pixels count from the upper left."""

    def __init__(self, width: int, height: int) -> None:
        self.picture = Image.new("RGB", (width, height), "white")
        self.pen = ImageDraw.Draw(self.picture)

    def text(self, x: float, y: float, text: str, color: str = "black", anchor: str = "mt") -> None:
        self.pen.text((x, y), text, color, _font(13), anchor)

    def title(self, box: Box, text: str) -> None:
        for n, line in enumerate(reversed(text.splitlines())):
            self.text((box.x0 + box.x1) / 2, box.y0 - 7 - n * LINE_HEIGHT, line, anchor="ms")

    def image(self, room: Box, pixels: Array, title: str, step: float = 1) -> Panel:
        """As large as `room` allows, with row 0 lowest. Each pixel spans `step` of the panel's."""
        rows, columns = pixels.shape[:2]
        zoom = min(room.shape[0] / rows, room.shape[1] / columns)
        width, height = (max(round(zoom * n), 1) for n in (columns, rows))
        left = room.x0 + (room.shape[1] - width) // 2
        method = Image.Resampling.NEAREST if zoom > 2 else Image.Resampling.HAMMING
        picture = Image.fromarray(pixels[::-1]).resize((width, height), method)
        self.picture.paste(picture, (left, room.y0))
        self.title(room, title)
        box = Box(room.y0, room.y0 + height, left, left + width)
        return Panel(box, (-0.5, columns * step - 0.5), (-0.5, rows * step - 0.5))

    def chart(
        self,
        panel: Panel,
        title: str,
        lines: Sequence[tuple[Array, Array, str, str]],
        x_ticks: dict[float, str],
        y_ticks: dict[float, str],
    ) -> None:
        """Each line is its x, y, colour and label."""
        box = panel.box
        large = Panel(Box.of(tuple(SMOOTHING * n for n in box.shape)), panel.x, panel.y)
        layer = Image.new("RGB", large.box.shape[::-1], "white")
        for x, y, color, _ in lines:
            points = np.column_stack(large.at(np.asarray(x), np.asarray(y)))
            points = points[np.isfinite(points).all(axis=1)]
            ImageDraw.Draw(layer).line(points.ravel().tolist(), color, SMOOTHING + 1)
        self.picture.paste(layer.reduce(SMOOTHING), (box.x0, box.y0))
        self.pen.rectangle((box.x0, box.y0, box.x1, box.y1), outline="black")
        self.title(box, title)
        for n, (*_, color, label) in enumerate(lines):
            self.text(box.x0 + 8, box.y0 + (n + 1) * LINE_HEIGHT, label, color, "ls")
        for value, label in x_ticks.items():
            x, y = panel.at(value, panel.y[0])
            self.pen.line((x, y, x, y + 4), "black")
            self.text(x, y + 18, label, anchor="ms")
        for value, label in y_ticks.items():
            x, y = panel.at(panel.x[0], value)
            self.pen.line((x - 4, y, x, y), "black")
            self.text(x - 6, y, label, anchor="rm")

    def save(self, path: PathLike) -> None:
        with atomic(path) as partial:
            if Path(path).suffix == ".jpg":
                self.picture.save(partial, "jpeg", quality=85)
            else:
                self.picture.save(partial, "png", compress_level=3)
