"""Place electrodes on a head seen from above."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..argument_types import Positions
from ..data.channels import known_positions
from ..errors import ClipError, listing
from ..tools.arrays import Array


def head_positions(
    channels: Sequence[str], given: Positions | None, recorded: Mapping[str, Array]
) -> Array:
    """Give (channels, 2), with the nose up and the head's outline at radius 1; NaN if unknown."""
    known = known_positions(channels, given, recorded)
    placed = np.array([channel.casefold() in known for channel in channels])
    if not placed.any():
        raise ClipError(
            f"No position is known for {listing(channels)}. Pass positions=: the name of an MNE "
            "montage, a montage, an Info, or a dict of coordinates by channel."
        )
    if {at.shape for at in known.values()} not in ({(2,)}, {(3,)}):
        raise ClipError("positions= must give every channel 2 coordinates, or every channel 3.")
    places = np.array([known[name.casefold()] for name in channels if name.casefold() in known])
    if places.shape[1] == 3:
        places = _from_above(places - _centre(np.array(list(known.values()))))
        places /= max(np.linalg.norm(places, axis=1).max() / 1.1, 1)
    else:
        places *= 0.9 / (np.linalg.norm(places, axis=1).max() or 1)
    everywhere = np.full((len(channels), 2), np.nan)
    everywhere[placed] = places
    return everywhere


def _centre(points: Array) -> Array:
    """Fit a sphere; too few points leave the origin of the head's frame."""
    design = np.column_stack([2 * points, np.ones(len(points))])
    solution, _, rank, _ = np.linalg.lstsq(design, (points**2).sum(axis=1), rcond=1e-6)
    return solution[:3] if rank == 4 and len(points) >= 10 else np.zeros(3)


def _from_above(points: Array) -> Array:
    """Project so that distance from the centre is the angle from the vertex."""
    radius = np.arctan2(np.hypot(points[:, 0], points[:, 1]), points[:, 2]) / np.radians(100)
    angle = np.arctan2(points[:, 1], points[:, 0])
    return radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


def draw_head(ax: Any) -> None:
    turn, half = np.linspace(0, 2 * np.pi, 120), np.linspace(-np.pi / 2, np.pi / 2, 30)
    ear = np.array([0.99 + 0.08 * np.cos(half), 0.15 * np.sin(half)])
    nose = [[-0.12, 0, 0.12], [0.99, 1.13, 0.99]]
    for x, y in ((np.cos(turn), np.sin(turn)), ear, ear * [[-1], [1]], nose):
        ax.plot(x, y, color="black", linewidth=1, zorder=1)
    ax.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal")
    ax.set_axis_off()


def dot_width(ax: Any, places: Array) -> float:
    """Give the width, in points, at which hardly any two dots overlap."""
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    nearest = np.where(distances > 0, distances, 1).min(axis=1)
    box = ax.get_window_extent()
    points_per_unit = min(0.8 * box.width, box.height) * 72 / ax.figure.dpi / 2.4
    return float(min(21, 1.05 * np.quantile(nearest, 0.1) * points_per_unit))
