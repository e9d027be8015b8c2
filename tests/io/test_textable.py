"""Tables as people, Windows and spreadsheets save them."""

import pytest

from sfftcore.io.textable import read_table

ROWS = [["01", "a.fits", "1.5"], ["02", "b.fits", "2.5"], ["03", "c.fits", "3.5"]]


@pytest.fixture
def read(tmp_path):
    def read(content, required=("epoch", "image"), optional=("mjd",)):
        path = tmp_path / "list.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, required, optional)

    return read


def with_notes(notes, delimiter=",", column=3):
    rows = zip([["epoch", "image", "mjd"], *ROWS], ["notes", *notes], strict=True)
    return "".join(delimiter.join([*r[:column], note, *r[column:]]) + "\n" for r, note in rows)


def values(table):
    assert not table.problems
    return table.cells.to_numpy().tolist()


@pytest.mark.parametrize("column", [0, 1, 2, 3])
@pytest.mark.parametrize("delimiter", ",\t;")
@pytest.mark.parametrize(
    ("notes", "stray"),
    [
        (['"poor', "", ""], True),
        (["", "", '"poor'], True),
        (['"poor', "", '"good"'], True),
        (['"poor', "", 'seeing 0.1"'], True),
        (['"poor', 'seeing 0.1"', ""], True),
        (['0.1" off', 'a "b" c', '"a ""b"""'], False),
        (['"two\nlines"', '"seen on\n12 June, in 2 filters, at once, it seems"', ""], False),
        (['"one\n\n# two"', "", ""], False),
    ],
)
def test_no_quote_in_a_note_swallows_a_row(read, notes, stray, delimiter, column):
    table = read(with_notes(notes, delimiter, column))
    assert values(table) == ROWS
    assert any("quote in notes is not closed" in text for text in table.warnings) == stray


def test_an_open_quote_in_a_cell_that_counts_is_named(read):
    table = read('epoch,image\n01,"a.fits\n02,b.fits\n')
    assert table.problems == [
        "list.csv, row 2: the quote in image is not closed. Close it, or remove it."
    ]
    assert list(table.cells["epoch"]) == ["01", "02"]


@pytest.mark.parametrize(
    ("word", "page"),
    [
        ("José", "cp1252"),
        ("Łódź", "cp1250"),
        ("Тест", "cp1251"),
        ("表示", "cp932"),
        ("é", "mac_roman"),
    ],
)
def test_a_code_page_matters_only_in_a_cell_that_counts(read, word, page):
    text = f"{word}\n# {word}\n" + with_notes([word, "", word], column=1).replace("notes", word)
    assert values(read(text.encode(page))) == ROWS
    (problem,) = read(text.replace("b.fits", f"{word}.fits").encode(page)).problems
    assert "row 5: image" in problem and "UTF-8" in problem


def test_a_degree_sign_is_the_same_in_every_windows_code_page(read):
    table = read("ra;dec\n3,5°;-30°21'53\"\n".encode("cp1252"), ("ra", "dec"), ())
    assert values(table) == [["3,5°", "-30°21'53\""]]


@pytest.mark.parametrize(
    "text",
    [
        with_notes(["# of dithers: 4", "no. # 2", ""], column=2),
        with_notes(["poor, but deep, I think", "", ""]),
        "```csv\n" + with_notes(["", "", ""]) + "```\n",
        with_notes(["", "", ""]).replace("notes\n", "notes\n,,(days),-\n"),
        "Epoch,Image,MJD (days)\n01,a.fits,1.5  # first, of three\n02,b.fits,2.5\n03,c.fits,3.5\0",
        "| epoch | image | mjd |\n|---|---|---|\n"
        + "".join(f"| {' | '.join(r)} |\n" for r in ROWS),
    ],
)
def test_what_surrounds_the_cells_does_not_change_them(read, text):
    assert values(read(text)) == ROWS


def test_a_row_that_cannot_be_read_is_spoken_of(read):
    table = read("epoch,image,mjd,notes,\n#1,a.fits,1\n02,b.fits,2,5,late,x\n")
    assert "row 2 starts with #" in table.warnings[-1]
    assert "row 3: 6 cells under 5 columns" in table.problems[0]
    assert "5 cells under 4" in read("epoch,image,mjd,notes\n02,b.fits,2,5,late\n").problems[0]


@pytest.mark.parametrize(
    ("cell", "beside", "value"),
    [
        ("12,500", "0,5", 12.5),
        ("12.500", "0.5", 12.5),
        ("12.500", "0,5", None),
        ("12,500", "0.5", None),
        ("60.000,5", "1", 60000.5),
        ("1,300,000", "0.5", 1.3e6),
        ("1.300.000", "0,5", 1.3e6),
        ("12,500", "1,300,000;;\n03;c.fits;0.5", None),
        ("60\u202f000,5", "1", 60000.5),
        ("60'000.5", "1", 60000.5),
        ("\u22121,5E+01", "1", -15),
        ("12 30", "1", None),
        ("12'30", "1", None),
    ],
)
def test_a_number_is_right_or_refused(read, cell, beside, value):
    table = read(f"epoch;image;mjd\n29.06.2022;a.fits;{cell}\n02;b.fits;{beside}\n")
    if value is None:
        with pytest.raises(ValueError, match=cell):
            table.number(cell, "mjd")
    else:
        assert table.number(cell, "mjd") == value
