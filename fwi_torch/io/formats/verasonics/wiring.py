"""Which channel each element is on, through the connector, an adapter and a multiplexer."""

from __future__ import annotations

import warnings

import numpy as np

from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.containers.tree import Group

NO_CHANNEL = -1


class Wiring:
    """The channels of a probe's elements, counted from 0. They are the columns of `RcvData`."""

    def __init__(self, root: Group, elements: int) -> None:
        self.elements = elements
        self.is_multiplexed = root.find("Trans/HVMux") is not None
        connector = self._table(root, "Trans/Connector")
        apertures = self._table(root, "Trans/HVMux/Aperture")
        # The tables that end in ES give the probe's own pins, which an adapter may wire to other channels.
        pins, pin_apertures = self._table(root, "Trans/ConnectorES"), self._table(root, "Trans/HVMux/ApertureES")
        if connector is None and pins is not None:
            connector = _through_adapter(pins, root, None, None)
        if apertures is None and pin_apertures is not None:
            apertures = _through_adapter(pin_apertures, root, pins, connector)
        self._connector = np.arange(elements) if connector is None else connector[:, 0]
        self._apertures = apertures

    def channels(self, *structs: Group) -> np.ndarray:
        """(E,), in the aperture of the first TX or Receive that names one. An element outside it has `NO_CHANNEL`."""
        if not self.is_multiplexed:
            return self._connector
        naming = next((struct for struct in structs if struct.scalar("aperture")), None)
        if naming is None:
            is_only = self._apertures is not None and self._apertures.shape[1] == 1
            return self._apertures[:, 0] if self._apertures is not None and is_only else self._connector
        place, count = naming.scalar("aperture") or 0, 0 if self._apertures is None else self._apertures.shape[1]
        if self._apertures is None or not 1 <= place <= count:
            raise InputError(
                f"{naming.name_of('aperture')} is {place:g}, but Trans.HVMux.Aperture holds {count} apertures; "
                "save the workspace after VSX has run, with all of Trans"
            )
        return self._apertures[:, int(place) - 1]

    def by_element(self, struct: Group, field: str, channels: np.ndarray) -> np.ndarray:
        """(E,), from a field with a value for every element, or for those on a channel. The others get zero."""
        values, connected = struct.variable(field).real().ravel(), channels != NO_CHANNEL
        if not np.isfinite(values).all():
            raise InputError(f"{struct.name_of(field)} holds NaN or infinite values; save the workspace again")
        if values.size == self.elements:
            return values * connected
        if values.size != connected.sum():
            remedy = "set its aperture to a column of Trans.HVMux.Aperture" if self.is_multiplexed else "correct it"
            raise InputError(
                f"{struct.name_of(field)} has {values.size} values, but {connected.sum()} of the probe's "
                f"{self.elements} elements are on a channel; {remedy}"
            )
        spread = np.zeros(self.elements)
        spread[connected] = values
        return spread

    def check_listeners(self, channels: np.ndarray, name: str) -> None:
        """Name the elements that share a channel, which records only their sum."""
        if not (shared := np.count_nonzero(channels != NO_CHANNEL) - len(np.setdiff1d(channels, NO_CHANNEL))):
            return
        if self.is_multiplexed:
            raise InputError(
                f"{name} listens to {shared} elements on channels that others use; set its aperture to a column of "
                "Trans.HVMux.Aperture that gives each its own"
            )
        message = f"Trans.Connector puts {shared} elements on channels that others use, and each gets their sum"
        warnings.warn(f"{message}; check that they lie at the same x", FwiWarning, stacklevel=1)

    def _table(self, root: Group, path: str) -> np.ndarray | None:
        """(E, columns), counted from 0."""
        if (values := root.real(path)) is None:
            return None
        table = values.reshape(-1, 1) if values.size == self.elements else values
        if table.ndim != 2 or len(table) != self.elements:
            raise InputError(f"{path} has shape {values.shape}; give a row for each of {self.elements} elements")
        return _from_zero(table, path)


def _from_zero(channels: np.ndarray, name: str) -> np.ndarray:
    if not ((channels >= 0) & (channels < 2**16) & (channels == channels.round())).all():
        raise InputError(f"{name} must hold channels counted from 1, or 0 for none; correct it")
    return channels.astype(int) - 1


def _through_adapter(
    table: np.ndarray, root: Group, pins: np.ndarray | None, channels: np.ndarray | None
) -> np.ndarray:
    """A table of pins as one of channels: by the adapter's own list, or as the elements' `pins` and `channels` show."""
    lookup = np.arange(max(table.max(), 0 if pins is None else pins.max()) + 1)
    if (listed := root.real("UTA/TransConnector")) is not None and listed.size >= len(lookup):
        lookup = _from_zero(listed.ravel(), "UTA/TransConnector")
    elif pins is not None and channels is not None:
        wired = pins[:, 0] != NO_CHANNEL
        lookup[pins[wired, 0]] = channels[wired, 0]
    return np.append(lookup, NO_CHANNEL)[table]
