"""The templates and examples that ship with the package."""

from functools import cache
from pathlib import Path
from typing import Any

import jinja2

_PACKAGE = Path(__file__).parent


def shipped(folder: str) -> Path:
    """Return the folder `templates` or `configs`. It is beside the package in a checkout, and inside it in a wheel."""
    checkout = _PACKAGE.parent / folder
    inside = _PACKAGE / folder
    return inside if inside.is_dir() else checkout


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(shipped("templates")),
        autoescape=jinja2.select_autoescape(["html.j2"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


def render_template(template: str, /, **context: Any) -> str:
    return _environment().get_template(template).render(context)


def render_block(template: str, block: str, /, **context: Any) -> str:
    whole = _environment().get_template(template)
    return "".join(whole.blocks[block](whole.new_context(context)))
