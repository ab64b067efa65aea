"""A folder whose job left no result may be used again. What that attempt wrote is set aside."""

import shutil
from collections.abc import Iterable
from pathlib import Path

from coagfrag_torch.errors import InputError

_EARLIER = ".earlier_attempts"


def files_in(folder: Path) -> set[str]:
    return {file.name for file in folder.iterdir() if file.is_file()} if folder.is_dir() else set()


def set_aside(folder: Path, files: Iterable[Path]) -> None:
    """They stay in a folder of their own inside `folder`, until an attempt succeeds."""
    if not (present := [file for file in dict.fromkeys(files) if file.is_file()]):
        return
    place = folder / _EARLIER / str(1 + len(list(folder.glob(f"{_EARLIER}/*"))))
    try:
        place.mkdir(parents=True)
        for file in present:
            # TensorBoard would show an event file wherever it lies.
            file.rename(place / file.name.replace("tfevents", "earlier"))
    except OSError as error:
        raise InputError(
            f"the files in {folder} cannot be set aside ({error.strerror}); choose another folder."
        ) from None


def forget_earlier(folder: Path) -> None:
    shutil.rmtree(folder / _EARLIER, ignore_errors=True)
