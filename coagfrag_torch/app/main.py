"""The `coagfrag` command."""

import gc
import os
import sys
from pathlib import Path

import hydra
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from coagfrag_torch import __version__
from coagfrag_torch.app.console import complain
from coagfrag_torch.app.job import hydra_job
from coagfrag_torch.app.schema import register_schema
from coagfrag_torch.app.sweep import finish_broken_sweep
from coagfrag_torch.errors import CoagfragError

_PACKAGE = Path(__file__).resolve().parents[1]
CONFIG_FOLDER = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def _explain(error: Exception) -> str:
    text = str(error).partition("Config search path")[0].partition("See https://")[0]
    if isinstance(error.__cause__, OmegaConfBaseException):
        text += f" ({str(error.__cause__).splitlines()[0]})"
    if "find 'hydra/launcher/" in text:
        return f"{' '.join(text.split())}. Launchers come with the extras joblib and slurm."
    return (
        f"{' '.join(text.split())}. See coagfrag --help; a formula or a path with special "
        "characters needs inner quotes, as in kernel.coagulation=\"'2*(v+w)'\"."
    )


def main() -> None:
    if "--version" in sys.argv[1:]:  # Hydra would print its own
        print(f"coagfrag_torch {__version__}")
        return
    gc.freeze()  # what is imported stays for good, and searching it for garbage is slow
    register_schema()
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra hand its errors to us
    try:
        hydra.main(str(CONFIG_FOLDER), "config", version_base="1.3")(hydra_job)()
    except (HydraException, OmegaConfBaseException) as error:
        complain(_explain(error))
        raise SystemExit(2) from None
    except (CoagfragError, OSError) as error:
        complain(error if isinstance(error, CoagfragError) else f"{error}; check hydra.run.dir.")
        raise SystemExit(1) from None
    except (Exception, KeyboardInterrupt) as error:
        finish_broken_sweep(error)
        raise
