"""Where channels lie on the head, and which are neighbours. MNE is imported only on use."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from ..argument_types import Positions
from ..errors import ClipError, listing, missing_extra
from ..tools.arrays import Array
from .frame import comes_from
from .outcomes import Grid

_SENSORS = {"eeg", "csd"}
_MEG = {"mag", "grad"}
_MEG_EXTRAS = re.compile(r" |(?<=\d\d)-\d{3,}$")
_FEWEST_TO_TRIANGULATE = 4


def _mne(purpose: str) -> Any:
    try:
        import mne
    except ImportError:
        raise missing_extra(f"MNE for {purpose}", "mne") from None
    return mne


def known_positions(
    channels: Sequence[str], given: Positions | None, recorded: Mapping[str, Array]
) -> dict[str, Array]:
    """Give positions by folded name: those `given`, the data's `own`, or the standard ones.

    Other channels of the montage are included, since they help to find the head's centre.
    """
    chosen: Any = (
        recorded if given is None and any(name in recorded for name in channels) else given
    )
    is_plain = isinstance(chosen, Mapping) and not comes_from(chosen, "mne")
    known = chosen if is_plain else _from_montage(chosen)
    places = {str(name).casefold(): np.asarray(at, dtype=float) for name, at in known.items()}
    return {name: at for name, at in places.items() if np.isfinite(at).all()}


def _from_montage(given: Any) -> dict[str, Array]:
    mne = _mne("the electrodes' positions")
    if given is None:
        # MNE renamed its standard montages; take the name that this version has.
        renamed = "colin27_1005" in mne.channels.get_builtin_montages()
        given = "colin27_1005" if renamed else "standard_1005"
    info = getattr(given, "info", given)
    if isinstance(info, mne.Info):
        return {
            channel["ch_name"]: channel["loc"][:3]
            for channel in info["chs"]
            if channel["loc"][:3].any()
        }
    try:
        montage = mne.channels.make_standard_montage(given) if isinstance(given, str) else given
        to_head = mne.channels.compute_native_head_t(montage)
        places = montage.get_positions()["ch_pos"]
        return {name: mne.transforms.apply_trans(to_head, at) for name, at in places.items()}
    except (AttributeError, TypeError, ValueError) as error:
        raise ClipError(f"positions= gives no montage ({error}). Name one that MNE has.") from None


def channel_neighbours(channels: Sequence[str], grid: Grid, axis: str) -> sparse.csr_array:
    """Join the channels as MNE does, by triangulating their positions."""
    advice = (
        f'Pass adjacency={{"{axis}": ...}}: the result of mne.channels.find_ch_adjacency, a '
        "labelled DataFrame, a matrix, or False for no neighbours."
    )
    types = [] if grid.sensors is None else grid.sensors.get_channel_types()
    if axis == "vertex" or set(types) - _SENSORS - _MEG:
        raise ClipError(
            "Neighbours are found only for EEG and MEG sensors, so pick those. For sources, pass "
            f"adjacency=mne.spatial_src_adjacency(src). {advice}"
        )
    if _MEG.isdisjoint(types):
        return _triangulated(channels, grid, axis, advice)
    whole = np.zeros((len(channels), len(channels)))
    for kind in dict.fromkeys(types):  # sensors of different types are not joined
        at = np.flatnonzero(np.array(types) == kind)
        names = [channels[place] for place in at.tolist()]
        whole[np.ix_(at, at)] = (
            _from_template(names, grid.sensors, kind, advice)
            if kind in _MEG
            else _triangulated(names, grid, axis, advice)
        ).toarray()
    return sparse.csr_array(whole)


def find_labels(wanted: Sequence[str], labels: Sequence[str]) -> list[int]:
    """Give each one's place, or -1. MNE's templates lack the spaces and serial numbers of MEG."""
    exact = {label: place for place, label in enumerate(labels)}
    plain = {_MEG_EXTRAS.sub("", label): place for place, label in enumerate(labels)}
    plain = plain if len(plain) == len(exact) else {}
    return [exact.get(name, plain.get(_MEG_EXTRAS.sub("", name), -1)) for name in wanted]


def _from_template(names: list[str], info: Any, kind: str, advice: str) -> sparse.csr_array:
    mne = _mne("the channels' neighbours")
    with mne.utils.use_log_level("error"), suppress(ValueError, RuntimeError):
        matrix, labels = mne.channels.find_ch_adjacency(info, kind)
        if min(order := find_labels(names, labels)) >= 0:
            return sparse.csr_array(sparse.csr_array(matrix)[order][:, order])
    raise ClipError(f"MNE has no neighbours for the sensors {listing(names, 3)}. {advice}")


def _triangulated(channels: Sequence[str], grid: Grid, axis: str, advice: str) -> sparse.csr_array:
    known = known_positions(channels, None, grid.positions)
    if unknown := [name for name in channels if name.casefold() not in known]:
        raise ClipError(
            f"Neighbours along '{axis}' cannot be known: {listing(unknown, 5)} has no position, "
            f"and order in a list says nothing. {advice}"
        )
    if len(channels) < _FEWEST_TO_TRIANGULATE:
        raise ClipError(
            f"{len(channels)} channels are too few to tell which are neighbours. {advice}"
        )
    mne = _mne("the channels' neighbours")
    info = mne.create_info(list(channels), 1.0, "eeg")
    places = {name: known[name.casefold()] for name in channels}
    with mne.utils.use_log_level("error"):
        try:
            info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
            return sparse.csr_array(mne.channels.find_ch_adjacency(info, "eeg")[0])
        except (ValueError, RuntimeError) as error:
            reason = str(error).splitlines()[0]
            raise ClipError(f"The channels cannot be triangulated ({reason}). {advice}") from None
