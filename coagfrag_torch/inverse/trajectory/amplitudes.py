"""The sizes of the random functions, by their evidence: the fixed point of MacKay (1992).

Student's t is a Gaussian whose variance has an inverse gamma prior. So a block with heavy tails has
one factor for each interval in time, which is renewed in the same way.
"""

import math
from collections.abc import Mapping

from torch import Tensor

from coagfrag_torch.inverse.trajectory.unknowns import Unknowns, factor_name


def renewed_amplitudes(
    unknowns: Unknowns, amplitudes: Mapping[str, float], squares: Tensor, used: Tensor
) -> tuple[dict[str, float], float]:
    """The new amplitudes, and about how much they lower -2 log evidence.

    Args:
        squares: [unknown], of the posterior mean.
        used: [unknown], from 0 where only the prior speaks to 1 where only the data do.
    """
    renewed, gain, spreads = dict(amplitudes), 0.0, unknowns.spreads(amplitudes).cpu()
    for name, block in unknowns.blocks.items():
        part, now, limits = unknowns.at[name], amplitudes[name], block.amplitude
        if not (block.length and limits.least < limits.most):
            continue
        factors = unknowns.factors(name, amplitudes)
        # The rest stand on the floor for unseen times.
        free = spreads[part] <= now * factors.repeat_interleave(block.group) * (1 + 1e-12)
        sums, counts = ((x[part] * free).view(-1, block.group).sum(1) for x in (squares, used))
        # Half an unknown of the present size steadies the update, and moves no fixed point.
        total = float((sums / factors**2).sum()) + now**2 / 2 + limits.weight * limits.first**2
        count = float(counts.sum()) + 0.5 + limits.weight
        renewed[name] = min(max(math.sqrt(total / count), limits.least), limits.most)
        gain += 2 * count * math.log(renewed[name] / now) ** 2
        if limits.tails:
            counts = counts + limits.tails
            later = ((sums / renewed[name] ** 2 + limits.tails) / counts).sqrt()
            gain += 2 * float(counts @ (later / factors).log() ** 2)
            renewed |= {factor_name(name, i): x for i, x in enumerate(later.tolist())}
    return renewed, gain
