"""What the app prints."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from coagfrag_torch.report.headlines import Line
from coagfrag_torch.report.summaries import aligned

MOST_LINES = 20
_LEAST_ANSWERS = 11  # lines; warnings take no more than the rest


def say(text: str) -> None:
    """A reader that has gone, as `head` does, must not cost the run its files."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def complain(message: object) -> None:
    print(f"error: {message}", file=sys.stderr)


def conclude(
    answer: Sequence[Line], notices: Sequence[str], folder: Path | None, failure: str | None
) -> None:
    """The end of a job in at most `MOST_LINES`. What comes first in a list matters most."""
    room = MOST_LINES - (folder is not None) - (failure is not None)
    shown = list(answer[: max(_LEAST_ANSWERS, room - len(notices))])
    warnings, room = [" ".join(notice.split()) for notice in notices], room - len(shown)
    if len(warnings) > room:
        warnings[room - 1 :] = [f"{len(warnings) - room + 1} more notes are in metrics.json."]
    *lines, files = aligned([*shown, ("files", str(folder))]).splitlines()
    if lines:
        say("\n".join(lines))
    with suppress(BrokenPipeError):  # a reader that has left must not cost the exit code
        for warning in warnings:
            print(f"warning: {warning}", file=sys.stderr)
    if folder is not None:
        say(files)
    if failure is not None:
        complain(failure)
