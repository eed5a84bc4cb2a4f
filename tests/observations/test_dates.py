import pandas as pd
import pytest

import jaxpop as jp
from tests.observations.sheets import cells, emerged, read


@pytest.mark.parametrize(
    ("start", "end"),
    [
        ("2024-02-20", "2024-03-03"),
        ("2024/2/20", "2024.03.03"),
        ("20/02/2024", "03/03/2024"),
        ("2/20/24", "3/3/24"),
        ("20.02.2024", "3.3.2024"),
        ("20-Feb-24", "3 March 2024"),
        ("Feb 20th, 2024", "Sunday, March 3, 2024"),
        ("20 de febrero de 2024", "3. März 2024"),
        ("20.II.2024", "3.iii.2024"),
        ("20240220", "2024年3月3日"),
        ("20/2/2024", "2024-03-03"),
        ("2024-02-20", "3-Mar"),
        ("2024-02-20 18:30", "3/3/2024 6:30 PM"),
        ("2024-02-20T12:00:00Z", "2024-03-03T14:00:00+02:00"),
    ],
)
def test_spellings_mixed_between_columns(start, end):
    assert cells(f"start;emerged / {start};{end}") == emerged(12)


def test_one_date_anywhere_in_the_file_settles_the_order():
    sheet = "start,emerged,frozen / 01/02/2024,05/02/2024,{}"
    assert cells(sheet.format("13/06/2024")) == emerged(4)
    assert cells(sheet.format("06/13/2024")) == emerged(121)


def test_an_open_order_is_asked_for():
    sheet = "start,emerged / 01/02/2024,05/02/2024"
    with pytest.raises(
        jp.InputError, match=r"no date in the file settles which. Give --date-order"
    ):
        read(sheet)
    assert cells(sheet, date_order="dmy") == emerged(4)
    assert cells(sheet, date_order="mdy") == emerged(121)


def test_columns_proved_to_differ_in_order_are_read_with_a_warning():
    assert cells("start,emerged / 20/02/2024,03/13/2024", "mistyped date") == emerged(22)


def test_a_year_that_may_come_first_is_asked_for():
    sheet = "emerged / 22/07/16 / 22/07/19 / 22/07/21"
    with pytest.raises(jp.InputError, match=r"year first or last"):
        read(sheet, start="2022-07-06")
    assert cells(sheet, start="2022-07-06", date_order="ymd") == emerged(10, 13, 15)


def test_dates_without_a_year():
    with pytest.raises(jp.InputError, match=r"has no year.*--year"):
        read("start,emerged / 20-Feb,3-Mar")
    assert cells("start,emerged / 20-Feb,3-Mar", year=2023) == emerged(11)
    assert cells("start,emerged / 2023-12-25,4-Jan", "year after the start") == emerged(10)


def test_times_of_day_in_their_own_column():
    sheet = "date,time / 2024-05-03,18:00 / 2024-05-04,6:00 am"
    assert cells(sheet, start="2024-05-01 06:00", interval=0.5) == emerged(2.5, 3, interval=0.5)
    read(sheet, "counts from midnight", start="2024-05-01", interval=0.5)


def test_a_frame_of_timestamps():
    frame = pd.DataFrame({"emerged": pd.to_datetime(["2024-05-13", "2024-05-14"])})
    assert cells(frame, start=pd.Timestamp("2024-05-01")) == emerged(12, 13)
    assert cells(frame.assign(emerged=frame["emerged"] - pd.Timestamp("2024-05-01"))) == emerged(
        12, 13
    )


def test_a_spreadsheets_day_numbers_are_never_taken_for_ages():
    assert cells("start,emerged / 45413,45425", start="start") == emerged(12)
    with pytest.raises(jp.InputError, match=r"day numbers"):
        read("emerged / 45425 / 45427")
    with pytest.raises(jp.InputError, match=r"day number"):
        read("emerged / 45425", start="2024-05-01")
    assert cells("time / 45425", start=0) == emerged(45425)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("13/05/2024 / 05/14/2024", "its dates disagree"),
        ("2024-05-13 / 7/16?", r"row 3.*'7/16\?' is not a date"),
        ("2024-05-13 / NA. Lost", "row 3.*is not a date"),
        ("2024-05-13 / 2024-02-30", "row 3.*is not a date"),
        ("2024-05-13 / 45425", "row 3.*is not a date"),
        ("2024-05-13 / 2023-05-14", "row 3.*is before the start"),
    ],
)
def test_bad_dates_are_named(rows, message):
    with pytest.raises(jp.InputError, match=message):
        read(f"emerged / {rows}", start="2024-05-01")


def test_dates_need_a_start():
    with pytest.raises(jp.InputError, match=r"Give --start"):
        read("emerged / 2024-05-13")
