"""However a text file is saved, it gives the cells of the clean one."""

import gzip

import pandas as pd
import pytest

import jaxpop as jp
from tests.observations.sheets import CLEAN, ROWS, cells, emerged, read, text

HEAD, BODY = ROWS[:1], ROWS[1:]
FORMS = {
    "clean": text(),
    "utf-8 mark": text().encode("utf-8-sig"),
    "utf-16 mark": text(delimiter="\t", end="\r\n").encode("utf-16"),
    "utf-16-le": text().encode("utf-16-le"),
    "utf-16-be": text().encode("utf-16-be"),
    "utf-32": text().encode("utf-32"),
    "gzip": gzip.compress(text().encode()),
    "semicolons": text(delimiter=";"),
    "tabs": text(delimiter="\t"),
    "bars": text(delimiter="|"),
    "aligned by spaces": text(delimiter="   ", missing="NA"),
    "sep line": "sep=;\n" + text(delimiter=";"),
    "windows ends": text(end="\r\n"),
    "old mac ends": text(end="\r"),
    "doubled returns": text(end="\r\r\n"),
    "no last end": text().rstrip(),
    "quoted": text([[f'"{cell or ""}"' for cell in row] for row in ROWS]),
    "title": "Rearing, spring 2024\n\n" + text(),
    "padded title": "Day of emergence,,\nOperator:,Ana,\n,,\n" + text(),
    "comments": "# day, fate and food of each larva\n" + text(),
    "empty rows": text([*HEAD, [], *BODY[:3], [None] * 3, *BODY[3:], [None] * 3]),
    "empty columns": text([[None, row[0], None, *row[1:], None] for row in ROWS]),
    "stray spaces": text(delimiter=" , ").replace("low", "\xa0low"),
    "letter case": text([["FOOD", "Day", "Fate "], *BODY]).replace("emerged", "Emerged", 2),
    "units in the header": text([["food", "Day (d)", "fate"], *BODY]),
    "row of units": text([*HEAD, [None, "(days)", None], *BODY]),
    "dashes for units": text([*HEAD, [None, "-", None], *BODY]),
    "full stops and wide letters": text().replace("died", "died.").replace("cen", "ｃｅｎ"),
    "row names": text([*HEAD, *([i + 1, *row] for i, row in enumerate(BODY))]),
    "decimal zeros": text().replace("15", "15.0"),
    "decimal comma zeros": text(delimiter=";").replace("15", "15,0"),
    "days spelled out": text().replace("14", "day 14").replace("15", "15 d"),
    "notes on two lines": text([[*ROWS[0], "notes"], [*BODY[0], '"small,\npale"'], *BODY[1:]]),
    "other fate words": text().replace("emerged", "pupated").replace("died", "dead"),
    "spanish": text().replace("emerged", "Emergió").replace("died", "muerta"),
    "french": text().replace("emerged", "émergé").replace("censored", "vivant"),
    **{
        f"missing as {word}": text(missing=word)
        for word in ("NA", "n/a", "NaN", "NULL", "None", "-", ".", "#N/A", "?", "n.d.")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_cells(form):
    assert cells(FORMS[form], by="food") == CLEAN


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("utf-8", "蚊 Ωμέγα"),
        ("utf-16", "Комар"),
        ("cp1252", "Río Paraná"),
        ("cp1251", "Обыкновенный комар из пруда"),
    ],
)
def test_names_keep_their_script(encoding, name):
    data = text().replace("low", name).encode(encoding)
    guessed = "--encoding" if encoding.startswith("cp") else None
    assert name in set(read(data, guessed, by="food").cohorts["food"])
    assert name in set(read(data, by="food", encoding=encoding).cohorts["food"])


def test_a_code_page_that_cannot_be_told_can_be_given():
    data = text().replace("low", "幼虫").encode("cp932")
    read(data, "does not state its encoding.*--encoding", by="food")
    assert "幼虫" in set(read(data, by="food", encoding="cp932").cohorts["food"])


def test_composed_and_decomposed_accents_are_one_label():
    assert cells("site,day / R\xedo,3 / Ri\u0301o,3", by="site") == {("Río", "emerged", 2, 3): 2}


@pytest.mark.parametrize(
    "content",
    [
        "id;time / a;1234,5 / b;980",
        "id;time / a;1.234,5 / b;980",
        'id,time / a,"1,234.5" / b,980',
        "id;time / a;1 234,5 / b;980",
        "id;time / a;1\u202f234,5 / b;980",
        "id;time / a;1'234.5 / b;980",
        "time / 1234,5 / 980,0",
        "id,time / a,1.2345E+03 / b,'980",
    ],
)
def test_decimal_and_thousands_marks(content):
    assert cells(content, interval=0) == emerged(1234.5, 980, interval=0)


@pytest.mark.parametrize(
    ("content", "decimal", "age"),
    [
        ('id,time / a,"1,234"', "point", 1234),
        ("id;time / a;1,234", "comma", 1.234),
        ("id;time / a;1.234", "comma", 1234),
        ("id\ttime / a\t1.234 / b\t980", "comma", 1234),
    ],
)
def test_a_number_with_two_readings_is_never_guessed(content, decimal, age):
    with pytest.raises(jp.InputError, match=r"row 2, column 'time'.*could be.*--decimal"):
        read(content)
    assert ("emerged", age, age) in cells(content, decimal=decimal, interval=0)


def test_other_numbers_settle_the_decimal_mark():
    assert cells("mass;time / 0,5;1,234", interval=0) == emerged(1.234, interval=0)
    assert cells("id,time / a,1.234 / b,2.500", interval=0) == emerged(1.234, 2.5, interval=0)


def test_a_count_of_1_000_is_not_taken_for_one():
    with pytest.raises(jp.InputError, match=r"could be 1 or 1000"):
        read("day\tcount / 1\t1.000 / 2\t5")


def test_a_long_file_is_split_like_a_short_one(monkeypatch):
    monkeypatch.setattr("jaxpop.observations.files.delimited._PIECE", 100_000)
    many = {key: 6000 * count for key, count in CLEAN.items()}
    content = text(HEAD + BODY * 6000, ";")
    assert cells("A title\n" + content, by="food") == many
    with pytest.raises(jp.InputError, match=r"row 42002.*beyond the last column"):
        read(content + "low;3;died;5\n")


def test_paths_open_files_and_frames_agree(tmp_path):
    path = tmp_path / "larvae.xls"  # text under a workbook's name, as some programs export it
    path.write_text(text())
    frame = pd.DataFrame(BODY, columns=ROWS[0])
    with path.open() as opened:
        typed = frame.astype({"day": "Int64", "food": "category"})
        for source in (path, opened, frame, typed, frame.set_index("food"), frame.to_dict("list")):
            assert cells(source, by="food") == CLEAN


def test_true_among_the_numbers_of_a_frame_is_not_read_as_one():
    frame = pd.DataFrame({"day": [1, True, 5]})
    assert cells(frame, "row 2, column 'day': 'TRUE'", skip_bad_rows=True) == emerged(1, 5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b",,\n\n", "is empty"),
        (b"day,fate\n", "no rows of data"),
        ("site,day\nñandú ñu,3\nñandú,3\n".encode() + b"\xf1u,4\n", "not utf-8 text: see line 4"),
        (b"%PDF-1.7 ...", "Save it as CSV"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\xff", "Save it as CSV"),
        (b"PK\x03\x04 cut short", "cannot be opened as a workbook"),
        (gzip.compress(text().encode(), mtime=0)[:-9], "damaged gzip"),
        (b'day,fate\n3,"died\n4,died\n', "row 2 runs on"),
        (b'food,day,fate\nlow,3,died\n",4,died\n",5,died\n', "row 3 runs on"),
        (b"day,fate\n3,5,died\n4,died\n", "row 2.*beyond the last column"),
    ],
)
def test_unreadable_files_are_refused(content, message):
    with pytest.raises(jp.InputError, match=message):
        read(content)


def test_a_wrong_path_is_named(tmp_path):
    with pytest.raises(jp.InputError, match=r"There is no file .*absent\.csv"):
        jp.read_observations(tmp_path / "absent.csv")
    with pytest.raises(jp.InputError, match=r"is a folder"):
        jp.read_observations(tmp_path)
