"""What each earlier format stored, in the terms of the next."""

from typing import Any

import torch

from coagfrag_torch.forward.sensors import BOUNDARY
from coagfrag_torch.inverse.batch import Batch, under_prefix

SOLVER_OF_FORMAT_1: dict[str, Any] = {"smooth": False, "window": 1.0, "linearise": False}
"""Settings that did not exist then, at the values that its solver had."""


def batch_from_format_1(batch: Batch, prefix: str) -> Batch:
    """A stored verdict stands: it is the rule of format 1 that is applied to its statistics."""
    fit = under_prefix(prefix, batch)
    if not fit:
        return batch
    structured = (fit["evidence_gain"] > 15) | (fit["correlation"] > 6)
    too_large = fit["chi_square"] > 2 + 5 * (2 / fit["samples"]).sqrt()
    unexplained = (structured & (fit["systematic"] > 0.01)) | (too_large & (fit["correlation"] < 6))
    return batch | {f"{prefix}.explains": ~unexplained, f"{prefix}.prior": fit["edges"].long()}


def chunk_from_format_1(chunk: Batch, like: Batch) -> Batch:
    """What it did not record is NaN, in the shapes of a chunk of today."""
    chunk, count = batch_from_format_1(chunk, "refined"), len(chunk["carleman.status"])
    blank = {
        name: x.new_full((count, *x.shape[1:]), torch.nan)
        for name, x in like.items()
        if name not in chunk
    }
    return chunk | blank


def from_format_1(header: dict[str, Any], arrays: Batch) -> tuple[dict[str, Any], Batch]:
    added: dict[str, Any] = {
        "solver": header["solver"] | SOLVER_OF_FORMAT_1,
        "sensors": [vars(sensor) for sensor in BOUNDARY],
        "rates": {},
        "rivals": [],
        "spectra": None,
        "pooled": None,
    }
    return header | added, batch_from_format_1(arrays, "refined.each")


def from_format_2(header: dict[str, Any]) -> dict[str, Any]:
    """It has no trajectory: it keeps its f0, band and rates, and forecasts without a band."""
    pooled = header["pooled"] and from_format_2(header["pooled"])
    return header | {"context": {}, "course": None, "pooled": pooled}
