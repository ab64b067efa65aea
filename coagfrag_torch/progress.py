"""Progress bars that leave no trace in the host process."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm


class _Bar(tqdm):
    """A plain tqdm starts a thread for good, and its lock fixes how processes are started."""

    monitor_interval = 0
    _lock = threading.RLock()


@contextmanager
def progress_bar(shown: bool | None, **options: Any) -> Iterator[Callable[..., object]]:
    """Gives the function that advances the bar. With `shown=None` only a terminal gets one."""
    with _Bar(disable=None if shown is None else not shown, **options) as bar:
        yield bar.update
