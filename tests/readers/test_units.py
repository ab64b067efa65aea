import pytest

from coagfrag_torch.readers.quantities import Quantity


@pytest.mark.parametrize(
    ("heading", "per"),
    [
        ("dN/dlogDp [1/cm3]", "log10"),
        ("D N/Dlog Dp [1/Cm3]", "log10"),
        ("d_n_dlog_dp", "log10"),
        ("dN.dlog10.Dp", "log10"),
        ("d N / d ln(r)", "ln"),
        ("dN-dDp", "diameter"),
        ("dN/dr", "radius"),
        ("dN [1/cm3]", "bin"),
    ],
)
def test_a_quantity_is_known_whatever_its_punctuation(heading, per):
    assert Quantity.named(heading) == Quantity(per)
