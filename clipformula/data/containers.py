"""Open `outcomes=` with the first adapter that knows its container.

Containers are recognised by their library's name, so that none is imported needlessly.
"""

from ..argument_types import OutcomeData
from ..errors import Notes
from .from_anndata import open_anndata
from .from_array import open_array
from .from_mne import open_mne
from .from_table import open_table
from .from_xarray import open_xarray
from .outcomes import Outcomes

_ADAPTERS = (open_mne, open_anndata, open_xarray, open_table)


def open_outcomes(given: OutcomeData | None, notes: Notes) -> Outcomes | None:
    """An adapter gives None for a container that is not its own."""
    if given is None or isinstance(given, Outcomes):
        return given
    return next(filter(None, (adapter(given, notes) for adapter in _ADAPTERS)), None) or open_array(
        given
    )
