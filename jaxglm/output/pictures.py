"""The report's pictures, as HTML images. Each is rendered when there is time to spare, or else at the end."""

from __future__ import annotations

import base64
import contextlib
import io
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from html import escape
from typing import TYPE_CHECKING

from jaxglm.runtime import chores
from jaxglm.runtime.garbage import collector_paused

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 130
_SHARP_DOTS_PER_INCH = 180
_SHOWN_DOTS_PER_INCH = 92


def _png(pixels: memoryview) -> bytes:
    from matplotlib.image import imsave

    file = io.BytesIO()
    imsave(file, pixels, format="png", origin="upper", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    return file.getvalue()


class Picture:
    def __init__(self, figure: Figure, caption: str, encoder: ThreadPoolExecutor) -> None:
        self._attributes = (
            f'alt="{escape(caption)}" width="{figure.get_figwidth() * _SHOWN_DOTS_PER_INCH:.0f}"'
        )
        self._figure: Figure | None = figure
        self._encoder = encoder
        self._file: Future[bytes]

    @collector_paused()
    def render(self) -> None:
        from matplotlib.backends.backend_agg import FigureCanvasAgg

        if self._figure is None:
            return
        canvas = FigureCanvasAgg(self._figure)
        # `savefig` with a layout engine would lay the picture out four times.
        self._figure.tight_layout(pad=0.4)
        self._figure.set_layout_engine("none")
        canvas.draw()
        self._file = self._encoder.submit(_png, canvas.buffer_rgba())
        self._figure = None

    def __html__(self) -> str:
        self.render()
        source = base64.b64encode(self._file.result()).decode()
        return f'<img {self._attributes} src="data:image/png;base64,{source}">'


class Pictures(contextlib.ExitStack):
    """Those of one page. Compressing them releases Python's lock, so a thread of its own does that.

    `sharp` ones are for print and for a phone's screen.
    """

    def __init__(self, sharp: bool = False) -> None:
        super().__init__()
        self._dots = _SHARP_DOTS_PER_INCH if sharp else _DOTS_PER_INCH
        self._encoder = self.enter_context(ThreadPoolExecutor(1, thread_name_prefix="jaxglm-pictures"))
        self._all: list[Picture] = []

    @collector_paused()
    def add(
        self,
        draw: Callable[..., object],
        *arguments: object,
        caption: str,
        levels: int = 0,
        size: tuple[float, float] | None = None,
    ) -> Picture:
        from matplotlib.figure import Figure

        width = min(max(5.4, 1.5 + 0.13 * levels), 14.5)
        figure = Figure(figsize=size or (width, 3.6), dpi=self._dots, layout="none")
        draw(*arguments, ax=figure.subplots())
        picture = Picture(figure, caption, self._encoder)
        self._all.append(picture)
        chores.offer(picture.render)
        self.callback(chores.withdraw, picture.render)
        return picture

    def render(self) -> None:
        for picture in self._all:
            picture.render()
