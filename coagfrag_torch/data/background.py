"""A sizer's background: counts in its smallest channels that are not the aerosol's."""

from dataclasses import replace

import torch

from coagfrag_torch.data.modes import valleys
from coagfrag_torch.data.outline import Curve
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import notify

_NOTICEABLE = 0.05  # of the last scans' peak
_LINGERS = 0.5  # of the share of all other particles that is left at the end of the record


def background_channels(spectra: Spectra) -> int:
    """How many of the first channels hold a background.

    That is a rise into the smallest channel, beyond a valley, which is the lesser part of a scan
    and lingers. Particles so small are lost to the walls and to the others long before the rest.
    """
    quarter = max(1, len(spectra.times) // 4)
    values = spectra.values.nan_to_num(0.0).clamp(min=0)
    early, late = values[:quarter].quantile(0.5, 0), values[-quarter:].quantile(0.5, 0)
    curve = Curve(spectra.volumes(spectra.edges).log(), late)
    if not (late.any() and (parts := valleys(curve))):
        return 0
    count = int((curve.logs <= parts[0]).sum())
    rises = late[:count].argmax() <= count // 4
    is_lesser = late[:count].sum() < late[count:].sum()
    matters = late[:count].max() > _NOTICEABLE * late.max()
    left, others_left = (late[x].sum() / early[x].sum() for x in (slice(count), slice(count, None)))
    return count if rises and is_lesser and matters and left > _LINGERS * others_left else 0


def without_background(spectra: Spectra) -> Spectra:
    """With gaps in its place, and a notice."""
    if not (count := background_channels(spectra)):
        return spectra
    notify(
        f"The counts below {spectra.edges[count, 0]:.3g} nm rise towards the smallest channel, and "
        "linger as no such particles would. They are taken for the sizer's background, and left "
        "out."
    )
    values = spectra.values.clone()
    values[:, :count] = torch.nan
    return replace(spectra, values=values)
