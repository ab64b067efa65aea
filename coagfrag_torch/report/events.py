"""A TensorBoard event file, written at once and by this thread, so that a failure can be named."""

import os
import socket
import time
from pathlib import Path
from typing import BinaryIO

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from coagfrag_torch.errors import notify

EVENT_FILES = "events.out.tfevents.*"


class EventFile:
    """It is made at the first summary. If it cannot be written, the run goes on without it."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._has_failed = folder, False
        self._file: BinaryIO | None = None

    def _write(self, event: Event) -> None:
        if self._file is None:
            self.folder.mkdir(parents=True, exist_ok=True)
            stamp = f"{int(time.time())}.{socket.gethostname()}.{os.getpid()}"
            self._file = (self.folder / EVENT_FILES.replace("*", stamp)).open("ab", buffering=0)
            self._write(Event(wall_time=event.wall_time, file_version="brain.Event:2"))
        RecordWriter(self._file).write(event.SerializeToString())

    def add(self, summary: Summary, step: int = 0) -> None:
        if self._has_failed:
            return
        try:
            self._write(Event(wall_time=time.time(), step=step, summary=summary))
        except OSError as error:
            self._has_failed = True
            notify(
                f"TensorBoard's file in {self.folder} cannot be written ({error.strerror}), so "
                "the dashboard ends early. Free space, or choose another folder."
            )

    def close(self) -> None:
        if self._file:
            self._file.close()
