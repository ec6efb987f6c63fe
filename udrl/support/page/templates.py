"""Fills in the Jinja templates of the HTML pages. A template is named by its path within the package."""

from functools import cache
from typing import TYPE_CHECKING, Any

from udrl.support.files import PathLike, atomic_write
from udrl.support.page.charts import COLORS
from udrl.support.page.text import kept_in_order

if TYPE_CHECKING:
    import jinja2


def render(template: str, **values: Any) -> str:
    """Every value is escaped unless it is `Markup`, so that a user's names stay text."""
    return kept_in_order(_environment().get_template(template).render(values, chart_colors=COLORS))


def save_page(path: PathLike, template: str, **values: Any) -> None:
    page = render(template, **values)
    with atomic_write(path) as file:
        file.write(page.encode(errors="replace"))


@cache
def _environment() -> "jinja2.Environment":
    import jinja2  # most runs write no page

    return jinja2.Environment(
        loader=jinja2.PackageLoader("udrl", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
