import contextlib
import pickle
import random
import zipfile

import numpy as np
import openpyxl
import pytest
import torch
from scipy.io import savemat

from coagfrag_torch import InputError, Notice, read_observations
from coagfrag_torch.readers import cells

NAMES = ["t", "phi_L", "psi_0", "psi_L"]
ROWS = [[0.5, 1.25e-3, 12.5, -0.75], [1.0, 2.5e-3, 11.0, -1.5], [1500.0, 4.0e21, 9.5, -2.25]]
COLUMNS = dict(zip(NAMES, np.array(ROWS).T, strict=True))
CLEAN = "".join(",".join(map(str, row)) + "\n" for row in [NAMES, *ROWS])
BODY = CLEAN.partition("\n")[2]


def as_rows(observations):
    return torch.cat([observations.times[None], observations.series[0]]).T.tolist()


@pytest.fixture
def read(tmp_path):
    def written(content, *arguments, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_observations(path, *arguments, **options)

    return written


def random_export(draw, rows):
    """The table as some program might save it."""
    delimiter = draw.choice([",", ";", "\t", "   ", ", "])
    mark = "." if "," in delimiter else draw.choice(".,")
    style, quote = draw.choice(["{!r}", "{:.16e}", "{:+.16E}"]), draw.choice(["", "", '"'])
    unit = draw.choice(["", " [\u00b5m]", " (s)"])
    case = draw.choice([str, str.upper, str.lower])
    table = [[case(name) + unit for name in NAMES] + ["note"]]
    for row in draw.sample(rows, len(rows)):
        table.append([style.format(x).replace(".", mark) for x in row] + ["gepr\u00fcft"])
    order = draw.sample(range(5), 5) if draw.random() < 0.5 else range(4)
    lines = [delimiter.join(quote + row[i] + quote for i in order) for row in table]
    for filler in draw.choices(["", "# checked, twice; 1.5"], k=draw.randrange(3)):
        lines.insert(draw.randrange(len(lines) + 1), filler)
    title = draw.choice([[], ["Run 7, 21 \u00b0C; phi_L and psi_0 against t", ""]])
    text = draw.choice(["\n", "\r\n", "\r"]).join([*title, *lines, ""])
    return text.encode(draw.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))


def test_random_exports_read_like_the_clean_file(read):
    draw = random.Random(0)
    for _ in range(300):
        rows = sorted(
            [draw.random(), *(draw.gauss(0, 1) * 10 ** draw.randint(-20, 20) for _ in range(3))]
            for _ in range(5)
        )
        content = random_export(draw, rows)
        assert as_rows(read(content)) == rows, content


def test_random_damage_is_read_or_refused_but_never_crashes(read):
    draw, survived = random.Random(1), 0
    for _ in range(500):
        content = bytearray(random_export(draw, ROWS))
        for _ in range(draw.randint(1, 3)):
            at = draw.randrange(len(content))
            content[at : at + draw.randint(0, 4)] = draw.choices(b'\0\n\r",;.#e- \xff', k=2)
        with contextlib.suppress(InputError):
            survived += bool(read(bytes(content)).times.isfinite().all())
    assert 20 < survived < 400


@pytest.mark.parametrize(
    "header",
    ["# t,phi_L,psi_0,psi_L", "Time,\u03c6_L,\u03c8\u2080,Psi L", "t,phi_L,psi_0,psi_L\ns,1/m,-,-"],
)
def test_other_headers(read, header):
    assert as_rows(read(f"{header}\n{BODY}")) == ROWS


def test_units_are_kept_as_labels(read):
    observations = read(f"t [s],phi_L(t),psi_0 / m^-2,psi_L (1/m)\n{BODY}")
    assert observations.units == {"t": "s", "psi_0": "m^-2", "psi_L": "1/m"}


def test_own_headings_and_positions(read):
    own = dict(zip(NAMES, ["Zeit", "A", "B", "C"], strict=True))
    assert as_rows(read(f"Zeit [s],A,B,C\n{BODY}", own)) == ROWS
    assert as_rows(read(BODY, dict(zip(NAMES, (1, 2, 3, 4), strict=True)))) == ROWS


def test_gaps_and_deviations(read):
    observations = read("t,phi_L,phi_L_sd,psi_0\n1,,0.1,3\n2,#N/A,,NaN\n3,5,0.3,6\n")
    assert observations.series[0].nan_to_num(-1).tolist() == [[-1, -1, 5], [3, -1, 6], [-1] * 3]
    assert observations.deviations[0, 0].nan_to_num(-1).tolist() == [0.1, -1, 0.3]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("t,phi_L\n", "no numbers"),
        ("a,b\n1,2\n", r"no column t .*data\.columns\.t="),
        ("t,phi_L,PHI_L\n1,2,3\n", "columns 2 and 3 could both be phi_L"),
        (CLEAN.replace("11.0", "1l.0"), r"row 3, column 3 \(psi_0\): '1l.0' is not a finite"),
        (CLEAN.replace("11.0", "inf"), r"row 3, column 3 \(psi_0\)"),
        (CLEAN.replace("11.0", "11,0"), "row 3: 5 cell.*decimal commas"),
        (CLEAN.replace("11.0", '"11.0'), "row 3: a quotation mark"),
        (CLEAN.replace("\n1.0,", "\n-1.0,"), "row 3, column t: the time is negative"),
        (CLEAN.replace("\n1.0,", "\n,"), "row 3, column t: the time is missing"),
        ("t phi_L psi_0\n1 2 3\n2 3\n", "row 3: 2 cell.*write NaN"),
        ("t;phi_L\n1,5;2\n2.5;3\n", "row 3, column 1 .*different decimal marks"),
        ("t;phi_L\n1;2,500\n2;3,125\n", "row 2, column 2 .*may be a decimal mark or group"),
        ("t;phi_L\n990;2,5\n1,000;3,25\n", "row 3, column 1 .*may be a decimal mark or group"),
        ("t;phi_L\n1;990\n2;1.250\n", "row 3, column 2 .*the point in '1.250' may be a decimal"),
        ("t,phi_L\n1,2\n#DIV/0!,3\n", "row 3, column 1 .*'#DIV/0!' is not a finite number"),
        ("t,phi_L,phi_L_std\n1,2,-3\n", "row 2, column phi_L_std"),
        (b"\xd0\xcf\x11\xe0 an old workbook", "save it as plain .xlsx"),
        (b"PK\x03\x04 cut short", "not a readable .xlsx"),
        (b"MATLAB 7.3 MAT-file\0", "-v7"),
        (pickle.dumps(COLUMNS), "not a text table"),
    ],
    ids=range(21),
)
def test_refusals_name_the_place_and_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(("decimal", "expected"), [("comma", 2.5), ("point", 2500)])
def test_a_stated_decimal_mark_settles_the_ambiguity(read, decimal, expected):
    assert read("t;phi_L\n1;2,500\n", decimal=decimal).series[0, 0, 0] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,phi_L,phi_0\n1,1,0.5\n2,1,0.5\n3,1,0.6\n", "phi_0 .* is clearly not zero"),
        ("t,phi_L,psi_O,psi_L\n1,2,3,4\n", "no column psi_0. If it is one of .'psi_O'"),
        ("t,phi_L\n1,2.5e-07\n2,2.6", "cut off"),
    ],
)
def test_doubtful_files_are_warned_of(read, content, message):
    with pytest.warns(Notice, match=message):
        read(content)


@pytest.mark.filterwarnings("error::coagfrag_torch.errors.Notice")
def test_a_phi_0_of_mere_noise_passes(read):
    assert len(read("t,phi_L,phi_0\n1,1,0.05\n2,1,-0.04\n3,1,0.03\n").times) == 3


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    book.active.append(["Notes on the run"])
    sheet = book.create_sheet("first")
    for row in (["Run 7"], [], NAMES, *ROWS):
        sheet.append([None, *row])
    book.save(path)
    assert as_rows(read_observations(path)) == ROWS
    book.copy_worksheet(sheet).cell(4, 2, 0.25)
    book.save(path)
    with pytest.raises(InputError, match=r"pick one with data\.sheet"):
        read_observations(path)
    assert read_observations(path, sheet="first Copy").times[0] == 0.25


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("data.npz", lambda path: np.savez(path, **COLUMNS)),
        ("data.npz", lambda path: np.savez(path, x=np.rec.fromrecords(ROWS, names=NAMES))),
        ("data.mat", lambda path: savemat(path, COLUMNS, do_compression=True)),
        ("data.mat", lambda path: savemat(path, {"run": COLUMNS}, oned_as="column")),
        ("data.mat", lambda path: savemat(path, COLUMNS, format="4")),
    ],
)
def test_array_files(tmp_path, name, save):
    save(tmp_path / name)
    assert as_rows(read_observations(tmp_path / name)) == ROWS


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    np.savez(tmp_path / "data.npz", **COLUMNS | {"phi_L": np.array([Trap()] * 3)})
    with pytest.raises(InputError, match="phi_L is not one list of real numbers"):
        read_observations(tmp_path / "data.npz")
    assert not (tmp_path / "sprung").exists()


def test_limits(read, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="over 1,000,000 rows"):
        read("t,phi_L\n" + "1,1\n" * (cells.MAX_ROWS + 1))
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(cells.MAX_BYTES + 1)
    with pytest.raises(InputError, match="over the limit of 200 MB"):
        read_observations(tmp_path / "huge.csv")
    monkeypatch.setattr(cells, "MAX_BYTES", 10**5)
    with zipfile.ZipFile(tmp_path / "packed.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.npy", bytes(10**6))
    with pytest.raises(InputError, match="over the limit"):
        read_observations(tmp_path / "packed.npz")


def test_replicates_must_share_their_units(tmp_path):
    for unit in ("s", "min"):
        (tmp_path / unit).write_text(f"t [{unit}],phi_L\n1,2\n")
    with pytest.raises(InputError, match=r"t in \[s\] and in \[min\]"):
        read_observations([tmp_path / "s", tmp_path / "min"])
