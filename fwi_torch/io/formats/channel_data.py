"""Traces that are in memory already, as a `ChannelData`."""

from __future__ import annotations

from typing import Any

import numpy as np

from fwi_torch.errors import InputError
from fwi_torch.io.containers.in_memory import as_array
from fwi_torch.io.options import Options
from fwi_torch.io.scan import Scan, check_frame, single_precision
from fwi_torch.recording.channel_data import LENS_NUMBERS, NUMBERS, ChannelData


def read_channel_data(traces: ChannelData, options: Options) -> Scan:
    """As a scan, so that it meets the keys and the checks that a file does."""
    for key in ("samples", "axes"):
        if getattr(options, key) is not None:
            raise InputError(f"data.{key} does not apply to a ChannelData, whose axes are fixed; leave it unset")
    check_frame(options.frame, 1)
    arrays = {
        "start_time": traces.start_time,
        "element_positions": traces.probe.positions,
        "tx_delays": traces.delays,
        "tx_apodization": traces.apodization,
    }
    header: dict[str, Any] = {key: as_array(key, values) for key, values in arrays.items() if values is not None}
    header |= {key: getattr(traces, key) for key in (*NUMBERS, *LENS_NUMBERS)}
    samples = np.array(single_precision(as_array("samples", traces.samples)))
    return Scan("ChannelData", samples, element_width=traces.probe.width, element_height=traces.probe.height, **header)
