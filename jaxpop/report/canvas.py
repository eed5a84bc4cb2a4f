"""The look that all plots share, and turning them into pictures without a screen."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpop.report.wording import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, RED, GREEN = "#0072b2", "#d55e00", "#009e73"
SERIES = (BLUE, RED, GREEN, "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
GREY = "#666666"

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "svg.fonttype": "none",  # the browser's fonts know every script
    "svg.hashsalt": "jaxpop",
}


def axes(ax: "Axes | None") -> "Axes":
    """The given axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def literal(text: object) -> str:
    """A user's text, in a form that Matplotlib will not take for mathematics."""
    return printable(text).replace("$", r"\$")


def legend(ax: "Axes", entries: dict[str, Any], **placing: Any) -> None:
    """A legend from explicit entries, since Matplotlib hides labels that start with `_`."""
    drawn = ax.legend(entries.values(), ["x"] * len(entries), frameon=False, **placing)
    for text, name in zip(drawn.get_texts(), entries, strict=True):
        text.set_text(literal(name))


def log_axis(ax: "Axes", which: str, limits: tuple[float, float]) -> None:
    """Make the `x` or `y` axis logarithmic, with a few plain round numbers over any range."""
    from matplotlib.ticker import MaxNLocator, NullLocator

    axis, (low, high) = getattr(ax, f"{which}axis"), limits
    if axis.get_scale() != "log":
        ax.set(**{f"{which}scale": "log"})
    decades = 10.0 ** np.arange(-2, 7)
    choices = [np.outer(decades, steps).ravel() for steps in ([1], [1, 3], [1, 2, 5])]
    even = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
    for rounded in (*choices, even):
        ticks = rounded[(rounded >= low) & (rounded <= high)]
        if len(ticks) >= 3:
            break
    axis.set_minor_locator(NullLocator())
    axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set(**{f"{which}lim": limits})


@contextmanager
def house_style() -> Iterator[None]:
    """Draw the same way whatever the user's Matplotlib settings are, and leave those alone."""
    from matplotlib import style

    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def svg_address(figure: "Figure") -> str:
    """The figure as a `data:` address for an `<img>`."""
    from matplotlib.backends.backend_svg import FigureCanvasSVG

    picture = io.BytesIO()
    FigureCanvasSVG(figure).print_svg(picture, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()


class Easel:
    """One small figure, drawn on again and again: new axes would cost more than the drawing."""

    def __init__(self) -> None:
        from matplotlib.figure import Figure

        self._figure = Figure(figsize=(3.1, 2.5))
        self._ax = self._figure.add_axes((0.18, 0.17, 0.765, 0.73))

    def picture(self, plot: Callable[..., object], *subject: Any, **options: Any) -> str:
        """Draw a plot that sets its own limits and labels, and wipe it off again."""
        ax = self._ax
        plot(*subject, ax=ax, **options)
        # Fixed places spare Matplotlib from measuring every tick label a second time.
        ax.xaxis.set_label_coords(0.5, -0.135)
        ax.yaxis.set_label_coords(-0.165, 0.5)
        ax.set_title("", y=1.0)
        address = svg_address(self._figure)
        for artist in (*ax.lines, *ax.collections, *ax.patches, *ax.texts, ax.get_legend()):
            if artist is not None:
                artist.remove()
        return address
