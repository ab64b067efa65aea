import numpy as np
import pytest
import torch

from coagfrag_torch.data.streams import computed_uniform


@pytest.mark.parametrize(
    ("seed", "start", "count"),
    [([0, 0], 0, 1), ([3, 1], 7, 5001), ([2**63 - 1, 0], 900 * 10**12, 4096)],
)
def test_tensor_operations_give_the_bits_of_numpy(seed, start, count):
    ours, theirs = (np.random.PCG64(seed).advance(start) for _ in range(2))
    expected = torch.from_numpy(np.random.Generator(theirs).random(count))
    assert torch.equal(computed_uniform(ours, count, torch.device("cpu")), expected)
