import pytest
import torch

from coagfrag_torch import threads as policy


@pytest.fixture
def four_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(4)
    yield
    policy.pin_threads(None)
    torch.set_num_threads(before)


@pytest.mark.parametrize(("idle", "taken"), [(8, 4), (2, 2), (1, 1)])
def test_threads_are_taken_only_where_they_pay_and_are_idle(four_threads, monkeypatch, idle, taken):
    monkeypatch.setattr(policy, "idle_cores", lambda: idle)
    with policy.threads(pay=False):
        assert torch.get_num_threads() == 1
        with policy.threads(pay=True):
            assert torch.get_num_threads() == taken
    assert torch.get_num_threads() == 4


def test_a_number_that_the_user_gives_is_kept(four_threads):
    policy.pin_threads(3)
    with policy.threads(pay=False):
        assert torch.get_num_threads() == 3
