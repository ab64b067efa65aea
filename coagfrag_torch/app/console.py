"""What the app prints."""

import os
import sys


def say(text: str) -> None:
    """A reader that has gone, as `head` does, must not cost the run its files."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def complain(message: object) -> None:
    print(f"error: {message}", file=sys.stderr)
