"""What every plot shares: its axes, its colours and styles, and the escaping of users' text."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NOT_CONVERGED = " (NOT CONVERGED)"
OBSERVED: dict[str, Any] = {"linewidth": 2.8, "alpha": 0.4, "solid_capstyle": "butt"}
FITTED: dict[str, Any] = {"linewidth": 1.2}
BAND: dict[str, Any] = {"alpha": 0.15, "linewidth": 0}
GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "dashes": (4, 2), "zorder": 0}
POINTS: dict[str, Any] = {"linestyle": "none", "marker": "o", "markersize": 5}
# Six of Okabe and Ito's (2008) colours for colour-blind readers, three of Tol's (2021), and black.
_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"),
    *("#882255", "#999933", "#332288", "#000000"),
)


def colour(position: int) -> str:
    """Give a group's colour. A user who has chosen a cycle of colours for matplotlib gets those."""
    from matplotlib import rcParams, rcParamsDefault

    if rcParams["axes.prop_cycle"] != rcParamsDefault["axes.prop_cycle"]:
        return f"C{position}"
    return _COLOURS[position % len(_COLOURS)]


def axes_or_new(ax: "Axes | None", height: float = 4.5, width: float = 7) -> "Axes":
    """Give the caller's axes, or those of a new figure, without the top and right spines."""
    from matplotlib import pyplot as plt

    ax = plt.subplots(figsize=(width, height), layout="constrained")[1] if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def flagged(title: str, converged: bool) -> str:
    """Mark a plot's title if the fit did not converge."""
    return title if converged else title + NOT_CONVERGED


def escape_mathtext(text: str) -> str:
    """Escape text so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")
