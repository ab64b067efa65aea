import contextlib
import math
import pickle
import random

import pytest
import torch

from coagfrag_torch import InputError, Model
from coagfrag_torch.model.formula import MAX_DEPTH, MAX_LENGTH, Formula


def value(text, v=2.0, w=3.0):
    sizes = torch.tensor([[v], [w]], dtype=torch.float64)
    return float(Formula(text, ("v", "w"), {"c": 0.5})(*sizes))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.2*(1+v*w)", 1.4),
        ("1 + v^2 * w", 13),
        ("-v**2", -4),
        ("c * cbrt(-4*v)", -1),
        ("(1 < v <= 2) + (1 < w <= 2)", 1),
        ("v if v > w else w", 3),
        ("where(v < 1 or w > 1 and v > 1, 5, 6)", 5),
        ("max(v, w) - min(v, w) + log(e) + cos(pi)", 1),
        (" v +\n w ", 5),
        ("1e-300 * 1e290 * v", 2e-10),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


def random_formula(draw, depth, v, w):
    """Text, and its value worked out alongside."""
    if depth == 0:
        number = round(draw.uniform(0.1, 3), 3)
        return draw.choice([("v", v), ("w", w), (str(number), number)])
    (a, x), (b, y) = (random_formula(draw, draw.randrange(depth), v, w) for _ in range(2))
    return draw.choice(
        [
            (f"({a} + {b})", x + y),
            (f"({a} - {b})", x - y),
            (f"{a} * {b}", x * y),
            (f"({a} / (1 + abs({b})))", x / (1 + abs(y))),
            (f"(1 + abs({a})) ^ tanh({b})", (1 + abs(x)) ** math.tanh(y)),
            (f"max({a}, {b})", max(x, y)),
            (f"exp(sin({a}))", math.exp(math.sin(x))),
        ]
    )


def test_random_formulas_match_plain_arithmetic():
    draw = random.Random(0)
    for _ in range(300):
        v, w = draw.uniform(0, 4), draw.uniform(0, 4)
        text, expected = random_formula(draw, 5, v, w)
        assert value(text, v, w) == pytest.approx(expected, rel=1e-9, abs=1e-11), text


def test_random_text_gives_a_number_or_a_refusal():
    draw = random.Random(1)
    pieces = [*"vw()+-*/^,.<>=[]'\\:#\0\u03c0 19e", "**", "exp(", "min(", "if", "lambda", "1j"]
    outcomes = []
    for _ in range(4000):
        with contextlib.suppress(InputError):
            outcomes.append(value("".join(draw.choices(pieces, k=draw.randint(0, 6)))))
    assert 50 < len(outcomes) < 2000


@pytest.mark.parametrize(
    "text",
    ["open({path!r}, 'w')", "__import__('pathlib').Path({path!r}).touch()", "v.__class__",
     "(lambda: 1)()", "[v for v in (1, 2)]", "exp(x=v)", "exp(*v)", "(c := 2)", "'v' * 9",
     "1 << 9"],
)  # fmt: skip
def test_code_is_refused_and_never_run(text, tmp_path):
    with pytest.raises(InputError, match="formula"):
        value(text.format(path=str(tmp_path / "made")))
    assert not any(tmp_path.iterdir())


def test_a_tower_of_powers_is_refused_as_infinite():
    with pytest.raises(InputError, match=r"kernel\.coagulation is not finite"):
        Model(coagulation="9**9**9")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("v" + " " * MAX_LENGTH, "longer than"),
        ("-" * (MAX_DEPTH + 1) + "v", "nested deeper"),
        ("-" * (MAX_LENGTH - 1) + "v", "nested deeper"),
        ("(" * 1000 + "v" + ")" * 1000, "nested"),
        ("9" * 400, "exceeds 1e308"),
        ("x + v", "unknown name 'x'; the names here are v, w"),
        ("min(v)", "takes 2 argument"),
        ("2v", "write it like"),
    ],
    ids=range(8),
)
def test_refusals_name_their_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        value(text)


def test_a_formula_can_be_sent_to_a_worker():
    formula = pickle.loads(pickle.dumps(Formula("c * v", parameters={"c": 3})))
    assert formula(torch.tensor(2.0)) == 6
