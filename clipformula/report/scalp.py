"""Place electrodes on a head seen from above."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import ClipError, listing, missing_extra


def head_positions(channels: Sequence[str], given: Any, own: Mapping[str, Array]) -> Array:
    """Give (channels, 2), with the nose up and the head's outline at radius 1."""
    if given is None and all(channel in own for channel in channels):
        given = own
    known = given if isinstance(given, Mapping) else _from_mne(given)
    by_name = {
        str(name).casefold(): np.asarray(place, dtype=float) for name, place in known.items()
    }
    if unknown := [channel for channel in channels if channel.casefold() not in by_name]:
        raise ClipError(
            f"No position is known for {listing(unknown)}. Pass positions=: the name of an MNE "
            "montage, a montage, an Info, or a dict of coordinates by channel."
        )
    places = np.array([by_name[channel.casefold()] for channel in channels])
    if places.shape[1] == 3:
        places = _from_above(places - _centre(np.array(list(by_name.values()))))
        return places / max(np.linalg.norm(places, axis=1).max() / 1.1, 1)
    return 0.9 * places / (np.linalg.norm(places, axis=1).max() or 1)


def _from_mne(given: Any) -> dict[str, Array]:
    try:
        import mne
    except ImportError:
        raise missing_extra("MNE for the electrodes' positions", "mne") from None
    if given is None:
        # MNE renamed its standard montages; take the name that this version has.
        given = (
            "colin27_1005"
            if "colin27_1005" in mne.channels.get_builtin_montages()
            else "standard_1005"
        )
    try:
        montage = mne.channels.make_standard_montage(given) if isinstance(given, str) else given
        montage = montage.get_montage() if hasattr(montage, "get_montage") else montage
        to_head = mne.channels.compute_native_head_t(montage)
        places = montage.get_positions()["ch_pos"]
        return {name: mne.transforms.apply_trans(to_head, at) for name, at in places.items()}
    except (AttributeError, TypeError, ValueError) as error:
        raise ClipError(f"positions= gives no montage ({error}). Name one that MNE has.") from None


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
