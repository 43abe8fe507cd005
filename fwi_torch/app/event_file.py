"""TensorBoard's event file, written as the events come.

`SummaryWriter` writes from a thread, which a full disk ends with a traceback, and sums each picture's checksum in
Python. The format is TFRecord: each event follows its length, and each of the two is followed by its masked CRC-32C.
"""

from __future__ import annotations

import os
import struct
import time
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import google_crc32c
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary, SummaryMetadata
from tensorboard.plugins.hparams import api_pb2 as hparams
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData, SessionEndInfo, SessionStartInfo

CRC_MASK = 0xA282EAD8


class EventFile:
    """A new file in a run's log. TensorBoard hides what earlier files hold from `first_step` on."""

    def __init__(self, folder: Path, first_step: int = 0) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        # TensorBoard reads a folder's files in the order of their names.
        self._path = folder / f"events.out.tfevents.{time.time():017.6f}.{os.getpid()}.{uuid.uuid4().hex[:8]}"
        self._append(file_version="brain.Event:2")
        self._append(step=first_step, session_log=SessionLog(status=SessionLog.START))

    def add_scalars(self, scalars: Mapping[str, float], step: int = 0) -> None:
        self._add([Summary.Value(tag=tag, simple_value=float(value)) for tag, value in scalars.items()], step)

    def add_picture(self, tag: str, png: bytes, size: tuple[int, int], step: int) -> None:
        """`size` is the width and the height of the RGB picture, in pixels."""
        image = Summary.Image(width=size[0], height=size[1], colorspace=3, encoded_image_string=png)
        self._add([Summary.Value(tag=tag, image=image)], step)

    def add_hparams(self, settings: Mapping[str, float | str], figures: Mapping[str, float]) -> None:
        """A run's settings and its final figures, as a row of the HParams tab."""
        start, experiment = SessionStartInfo(), hparams.Experiment()
        for name, value in settings.items():
            if isinstance(value, str):
                start.hparams[name].string_value, kind = value, hparams.DATA_TYPE_STRING
            else:
                start.hparams[name].number_value, kind = float(value), hparams.DATA_TYPE_FLOAT64
            experiment.hparam_infos.add(name=name, type=kind)
        for name in figures:
            experiment.metric_infos.add(name=hparams.MetricName(tag=name))
        end = SessionEndInfo(status=hparams.STATUS_SUCCESS)
        for part, message in {"experiment": experiment, "session_start_info": start, "session_end_info": end}.items():
            content = HParamsPluginData(**{part: message}).SerializeToString()
            metadata = SummaryMetadata(plugin_data=SummaryMetadata.PluginData(plugin_name="hparams", content=content))
            self._add([Summary.Value(tag=f"_hparams_/{part}", metadata=metadata)], 0)
        self.add_scalars(figures)

    def _add(self, values: list[Summary.Value], step: int) -> None:
        self._append(step=step, summary=Summary(value=values))

    def _append(self, **fields: Any) -> None:
        event = Event(wall_time=time.time(), **fields).SerializeToString()
        length = struct.pack("<Q", len(event))
        try:
            with self._path.open("ab") as file:
                file.write(length + _checksum(length) + event + _checksum(event))
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._path)) from error


def _checksum(data: bytes) -> bytes:
    crc = google_crc32c.value(data)
    return struct.pack("<I", ((crc >> 15 | crc << 17) + CRC_MASK) % 2**32)
