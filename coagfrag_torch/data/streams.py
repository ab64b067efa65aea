"""NumPy's PCG64 stream of uniform numbers, bit for bit, on any device.

The generator (O'Neill, 2014) advances its state by an affine map modulo 2^128. Any number of steps
is again one affine map, so the states that are known can be doubled in one operation. A state is
held as two int64 tensors, whose products wrap around as unsigned ones do.
"""

import numpy as np
import torch
from torch import Tensor

_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_MODULUS = 2**128
_LOW_HALF = 2**32 - 1
_SIGN_BIT = -(2**63)


def _signed(word: int) -> int:
    """The int64 that has the lowest 64 bits of `word`."""
    return (word + 2**63) % 2**64 - 2**63


def _shifted(words: Tensor, bits: int) -> Tensor:
    """To the right, with zeros from the left."""
    return (words >> bits) & (2 ** (64 - bits) - 1)


def _carried(words: Tensor, factor: int) -> Tensor:
    """The upper 64 bits of the unsigned product with the lowest 64 bits of `factor`."""
    low, high = words & _LOW_HALF, _shifted(words, 32)
    factor_low, factor_high = factor & _LOW_HALF, (factor >> 32) & _LOW_HALF
    first = high * factor_low + _shifted(low * factor_low, 32)
    second = low * factor_high + (first & _LOW_HALF)
    return high * factor_high + _shifted(first, 32) + _shifted(second, 32)


def _advanced(high: Tensor, low: Tensor, factor: int, shift: int) -> tuple[Tensor, Tensor]:
    """factor * state + shift."""
    new_low = low * _signed(factor) + _signed(shift)
    overflowed = (new_low ^ _SIGN_BIT) < (_signed(shift) ^ _SIGN_BIT)
    crossed = high * _signed(factor) + low * _signed(factor >> 64)
    return crossed + _carried(low, factor) + _signed(shift >> 64) + overflowed, new_low


def _as_uniform(high: Tensor, low: Tensor) -> Tensor:
    """The generator's output: the two words are folded and rotated, and 53 bits are kept."""
    folded, turn = high ^ low, _shifted(high, 58)
    spilt = folded << (63 - turn) << 1  # in two shifts, as one by 64 bits is not defined
    filled_in = (folded & _SIGN_BIT) >> turn << 1  # the copies of the sign that >> brings in
    rotated = ((folded >> turn) ^ filled_in) | spilt
    return _shifted(rotated, 11).double() * 2.0**-53


def computed_uniform(bits: np.random.PCG64, count: int, device: torch.device) -> Tensor:
    """The next `count` numbers of `bits`, in tensor operations. No tensor goes to the device."""
    known = bits.state["state"]
    factor, shift = _MULTIPLIER, known["inc"]
    first = (factor * known["state"] + shift) % _MODULUS
    high = torch.full((count,), _signed(first >> 64), dtype=torch.int64, device=device)
    low = torch.full((count,), _signed(first), dtype=torch.int64, device=device)
    done = 1
    while done < count:
        more = min(done, count - done)
        new = slice(done, done + more)
        high[new], low[new] = _advanced(high[:more], low[:more], factor, shift)
        factor, shift = factor * factor % _MODULUS, (factor * shift + shift) % _MODULUS
        done += more
    return _as_uniform(high, low)


def uniform(seed: list[int], start: int, count: int, device: torch.device) -> Tensor:
    """`count` numbers in [0, 1), from place `start` of the stream with this `seed`."""
    bits = np.random.PCG64(seed)
    bits.advance(start)
    if device.type == "cpu":
        return torch.from_numpy(np.random.Generator(bits).random(count))
    return computed_uniform(bits, count, device)
