"""The `coagfrag` command."""

import gc
import os
import re
import sys
from pathlib import Path

import hydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from coagfrag_torch import __version__
from coagfrag_torch.app.console import complain
from coagfrag_torch.app.job import hydra_job
from coagfrag_torch.app.schema import all_keys, register_schema
from coagfrag_torch.app.sweep import finish_broken_sweep
from coagfrag_torch.errors import CoagfragError, suggestion
from coagfrag_torch.plugins import names_function

_PACKAGE = Path(__file__).resolve().parents[1]
CONFIG_FOLDER = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


_OPEN_SECTIONS = ("conditions.", "priors.", "kernel.parameters.", "model.options.", "forecast.p")
_LITERAL = r"\${"
_PATH_KEYS = (
    *("data.path", "data.totals", "data.truth", "model.calibration", "plan.fit", "circuit.fit"),
    *("setting_for.fit", "ensemble.resume", "study.folder", "hydra.run.dir", "hydra.sweep.dir"),
)
"""These may name what does not exist yet. Any other value is a path if there is such a file."""


def _with_quoted_path(argument: str) -> str:
    """Hydra's grammar refuses brackets and umlauts unless they are quoted."""
    key, _, value = argument.partition("=")
    if re.fullmatch(r"[\w./:-]*", value, re.ASCII):
        return argument
    file = value.rpartition(":")[0] if names_function(value) else value
    if key not in _PATH_KEYS and not os.path.isfile(file):
        return argument
    is_syntax = value.startswith(("'", '"', "[")) or "${" in value or "," in value
    if is_syntax and not os.path.exists(file):  # Path raises for a long name
        return argument
    return f"{key}={QuotedString(value.replace('${', _LITERAL), Quote.single).with_quotes()}"


def _explain(error: Exception) -> str:
    text = str(error).partition("Config search path")[0].partition("See https://")[0]
    if isinstance(error.__cause__, OmegaConfBaseException):
        text += f" ({str(error.__cause__).splitlines()[0]})"
    if wrong := re.search(r"Could not override '([\w.]+)'", text):
        key, keys = wrong[1], all_keys()
        elsewhere = [known for known in keys if known.endswith(f".{key.rpartition('.')[2]}")]
        hint = f" Did you mean {elsewhere[0]}?" if len(elsewhere) == 1 else suggestion(key, keys)
        if hint and key not in keys and not key.startswith(_OPEN_SECTIONS):
            return f"{key} is no setting; coagfrag --help lists them.{hint}"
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
    sys.argv[1:] = map(_with_quoted_path, sys.argv[1:])
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra hand its errors to us
    try:
        hydra.main(str(CONFIG_FOLDER), "config", version_base="1.3")(hydra_job)()
    except (HydraException, OmegaConfBaseException) as error:
        complain(_explain(error))
        raise SystemExit(2) from None
    except (CoagfragError, OSError) as error:
        complain(error if isinstance(error, CoagfragError) else f"{error}; check hydra.run.dir.")
        raise SystemExit(1) from None
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        finish_broken_sweep(error)
        raise
