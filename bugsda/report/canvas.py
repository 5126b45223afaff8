"""Matplotlib without a display, and without writing to the home folder."""

import atexit
import io
import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from bugsda.machine import usable_cpus
from bugsda.sampling.processes import forks, start_worker

Drawing = Callable[[Any], None]  # it is given an empty figure, and sets its height

WIDTH = 8.0  # inches
DPI = 140
_STYLE = {
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # which spares a search for its place
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "text.parse_math": False,  # a $ in a stratum's name is a dollar sign
    "text.usetex": False,
}


def _font_cache() -> str:
    """Return a private folder in the temporary directory. It is kept between runs since listing fonts takes seconds."""
    path = Path(tempfile.gettempdir()) / f"bugsda-matplotlib-{os.getuid()}"
    path.mkdir(mode=0o700, exist_ok=True)
    if not path.is_symlink() and path.stat().st_uid == os.getuid():
        return str(path)
    fresh = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, fresh, ignore_errors=True)
    return fresh


def _matplotlib() -> Any:
    if "matplotlib" not in sys.modules and "MPLCONFIGDIR" not in os.environ:
        os.environ["MPLCONFIGDIR"] = _font_cache()
    import matplotlib.backends.backend_agg
    import matplotlib.figure

    return matplotlib


def to_png(draw: Drawing) -> bytes:
    matplotlib = _matplotlib()
    image = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = matplotlib.figure.Figure(figsize=(WIDTH, 3.2), dpi=DPI, layout="constrained")
        draw(figure)
        # savefig would draw it twice.
        canvas = matplotlib.backends.backend_agg.FigureCanvasAgg(figure)
        canvas.print_png(image, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return image.getvalue()


def _send_pngs(drawings: dict[str, Drawing], parent: Connection) -> None:
    with suppress(Exception):  # the parent then draws them itself, and meets the same error
        parent.send({name: to_png(draw) for name, draw in drawings.items()})


def to_pngs(drawings: dict[str, Drawing]) -> dict[str, bytes]:
    """With a second core, a second process draws every other one."""
    images: dict[str, bytes] = {}
    if forks() and usable_cpus() > 1:
        _matplotlib()
        names = list(drawings)
        process, connection = start_worker(partial(_send_pngs, {name: drawings[name] for name in names[1::2]}))
        try:
            images = {name: to_png(drawings[name]) for name in names[::2]}
            with suppress(EOFError):
                images |= connection.recv()
        finally:
            process.kill()
            process.join()
            connection.close()
    return {name: images.get(name) or to_png(draw) for name, draw in drawings.items()}
