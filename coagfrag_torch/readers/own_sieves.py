"""Samples that were each put through sieves of their own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from coagfrag_torch.data.spectra import Spectra

_SAME = 1e-3  # in the logarithm of a size
_POWERS = (0.3, 5.0)  # of the size, by which a share may fall off beyond a sample's sieves


def share_their_classes(samples: Sequence[Spectra]) -> bool:
    first = samples[0]
    return all(
        (x.edges.shape, x.open_ends) == (first.edges.shape, first.open_ends)
        and x.edges.allclose(first.edges, _SAME)
        for x in samples
    )


def _sieves_of(sample: Spectra) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of its sieves, and the share that passes each. Open edges are left out."""
    logs = torch.cat([sample.edges[:1, 0], sample.edges[:, 1]]).log().numpy()
    passing = np.r_[0.0, sample.counts[0].nan_to_num(0.0).cumsum(0).numpy()]
    real = slice(int(sample.open_ends[0]), len(logs) - sample.open_ends[1])
    return logs[real], passing[real] / passing[-1]


def _tail(logs: np.ndarray, shares: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The first of these `shares`, falling off `at` sizes beyond it as it does towards it."""
    power = np.log(max(shares[1], 1e-300) / max(shares[0], 1e-300)) / abs(logs[1] - logs[0])
    return np.asarray(shares[0] * np.exp(-np.clip(power, *_POWERS) * abs(at - logs[0])))


def _passing_at(logs: np.ndarray, passing: np.ndarray, at: np.ndarray) -> np.ndarray:
    finer, coarser = _tail(logs, passing, at), 1 - _tail(logs[::-1], 1 - passing[::-1], at)
    return np.where(
        at < logs[0], finer, np.where(at > logs[-1], coarser, np.interp(at, logs, passing))
    )


def one_after_another(samples: Sequence[Spectra]) -> Spectra:
    """Single samples as one record. If their sieves differ, its classes lie between all."""
    samples = sorted(samples, key=lambda sample: sample.offset)
    times = torch.tensor([sample.offset for sample in samples], dtype=torch.float64)
    record = replace(samples[0], flags={})
    if share_their_classes(samples):
        return replace(
            record, times=times - times[0], values=torch.cat([x.values for x in samples])
        )
    stacks = [_sieves_of(sample) for sample in samples]
    logs = np.sort(np.concatenate([own for own, _ in stacks]))
    logs = logs[np.diff(logs, prepend=-np.inf) > _SAME]
    shares = np.diff([_passing_at(*stack, logs) for stack in stacks], prepend=0.0, append=1.0)
    nominal = np.median(np.diff(stacks[0][0]))
    edges = (
        torch.from_numpy(np.r_[logs[0] - nominal, logs, logs[-1] + nominal]).exp().unfold(0, 2, 1)
    )
    classes = [np.searchsorted(own, edges.log().mean(1).numpy()) for own, _ in stacks]
    return replace(
        record,
        times=times - times[0],
        diameters=edges.prod(1).sqrt(),
        values=torch.from_numpy(shares) / (edges[:, 1] / edges[:, 0]).log10(),
        edges=edges.clone(),
        open_ends=(True, True),
        own_classes=torch.from_numpy(np.array(classes)),
    )
