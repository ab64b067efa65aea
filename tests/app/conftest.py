import pytest


@pytest.fixture
def from_file(reference_folder):
    return (
        "data=file",
        f"data.path='{reference_folder / 'gaussian.csv'}'",
        f"data.truth='{reference_folder / 'gaussian_truth.csv'}'",
    )


@pytest.fixture
def quick(from_file):
    return (
        *from_file,
        "solver=carleman",
        "solver.nodes=25",
        "basis.order=10",
        "solver.epsilon=2e-6",
    )
