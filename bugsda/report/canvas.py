"""Matplotlib without a display, and without writing to the home folder."""

import atexit
import io
import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

WIDTH = 8.0
_STYLE = {
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "text.parse_math": False,  # a $ in a stratum's name is a dollar sign
    "text.usetex": False,
}


def _font_cache() -> str:
    """A private folder in the temporary directory, kept between runs since listing fonts takes seconds."""
    path = Path(tempfile.gettempdir()) / f"bugsda-matplotlib-{os.getuid()}"
    path.mkdir(mode=0o700, exist_ok=True)
    if not path.is_symlink() and path.stat().st_uid == os.getuid():
        return str(path)
    fresh = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, fresh, ignore_errors=True)
    return fresh


def to_png(draw: Callable[[Any], None]) -> bytes:
    """`draw` is given an empty figure, and sets its height."""
    if "matplotlib" not in sys.modules and "MPLCONFIGDIR" not in os.environ:
        os.environ["MPLCONFIGDIR"] = _font_cache()
    import matplotlib
    from matplotlib.figure import Figure

    image = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(WIDTH, 3.2), layout="constrained")
        draw(figure)
        figure.savefig(image, format="png", dpi=140, metadata={"Software": None})
    return image.getvalue()
