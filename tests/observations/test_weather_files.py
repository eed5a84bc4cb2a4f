"""Weather as loggers and services write it. Every file is made up, in its publisher's layout."""

import io
import zipfile
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray

import jaxpop as jp
from jaxpop.workflow.weather import as_weather
from tests.observations.sheets import CASES, read

weather = partial(read, reader=jp.read_weather)
HOURS = np.datetime64("2024-05-13T11:00:00") + np.arange(4) * np.timedelta64(1, "h")


def case(name, warns=None, **options):
    return weather(CASES / "weather" / name, warns, **options)


def lines(top, row, *columns):
    return "\n".join([*filter(None, [top]), *map(row.format, *columns)]) + "\n"


def hourly(top, row, readings=(20, 25, 30)):
    return lines(top, row, (11, 12, 13), readings)


def daily(top, row, low=(10, 12), high=(20, 25)):
    return lines(top, row, (13, 14), low, high)


def zipped(members):
    with zipfile.ZipFile(saved := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return saved.getvalue()


def fahrenheit(*values):
    return [(value - 32) / 1.8 for value in values]


@pytest.mark.parametrize(
    ("name", "options", "start", "first"),
    [
        ("tmpf.csv", {}, "2024-03-01", fahrenheit(38, 40)),
        ("tenths-with-flag.csv", {}, "2024-02-03", [2.0, 2.2]),
        ("row-number.csv", {}, "2024-06-03", [20.5, 21.5]),
        ("two-loggers.csv", {"site": "id"}, "2024-06-01", [15] * 6),
        ("year-first.csv", {"date_order": "ymd"}, "2024-06-03", [20, 21]),
        ("toa5.dat", {"max_gap": 2}, "2024-03-01", [18.1, 17.2, 16.5]),
        ("usb-logger.txt", {}, "2024-05-01", [20.5, 21.5]),
        ("degrees-in-cells.csv", {}, "2024-05-01T10", [20.1, 21.1, 22.1]),
        ("packed-hours.txt", {}, "2024-06-03", [10.1, 11.1]),
        ("empty-repeat.csv", {}, "2024-06-01", [20, 21, 21]),
        ("clocks-back.csv", {}, "2024-11-02T22", range(10, 20)),
    ],
)
def test_cases_of_readings(name, options, start, first):
    record = case(name, **options)
    assert record.edges[0][0] == np.datetime64(start)
    assert record.edges[0][1] - record.edges[0][0] == np.timedelta64(1, "h")
    np.testing.assert_allclose(record.temperatures[0][: len(first)], first)


@pytest.mark.parametrize(
    ("name", "options", "extremes", "days"),
    [
        ("cold-fahrenheit.csv", {"unit": "F"}, fahrenheit(18, 40), 60),
        ("unit-in-title.csv", {}, fahrenheit(28, 44), 2),
        ("tenths-winter.csv", {"unit": "tenths"}, (-2.2, 6.1), 4),
        ("missing-code.csv", {"unit": "F", "missing": -99, "max_gap": 96}, fahrenheit(60, 84), 40),
        ("leap-year-gap.csv", {"max_gap": 48}, (15, 25), 5),
        ("flag-columns.csv", {}, (12, 26), 2),
    ],
)
def test_cases_of_daily_extremes(name, options, extremes, days):
    hours = case(name, **options).temperatures[0]
    assert len(hours) == 24 * days
    assert [hours.min(), hours.max()] == pytest.approx(extremes, abs=0.1)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("cold-fahrenheit.csv", {}, "Give --unit C or --unit F"),
        ("tenths-winter.csv", {}, "--unit tenths"),
        ("tenths-tropics.csv", {}, r"Give --unit tenths\."),
        ("missing-code.csv", {"unit": "F"}, "row 5.*'-99' looks like a code.*--missing"),
        ("battery.csv", {}, "No heading or unit"),
        ("two-loggers.csv", {}, "'A', 'B' in column 'id'.*--site"),
        ("year-first.csv", {}, "--date-order ymd"),
    ],
)
def test_cases_that_ask(name, options, message):
    with pytest.raises(jp.InputError, match=message):
        case(name, **options)


IBUTTON = (
    "1-Wire/iButton Part Number: DS1921G-F5\nIs Mission Active?  true\n"
    "High Temperature Alarm:  80 °C\nLow Temperature Alarm:  -15 °C\n\nDate/Time,Unit,Value"
)
KNMI = "BRON: KNMI\n\n" + "".join(f"# V{i} = wind (in 0.1 m/s; gusts); \n" for i in range(30))
POWER = (
    "-BEGIN HEADER-\nNASA/POWER Source Native Resolution Data\n"
    "Dates (month/day/year): 05/13/2024 through 05/14/2024 in LST\n"
    "The value for missing source data: -999 \nParameter(s): \n"
    "T2M         MERRA-2 Temperature at 2 Meters (C) \n-END HEADER-\n"
)
TOA5 = '"TOA5","plot","CR1000","1","os","CPU:a.CR1","1","Table"\n'
DWD = hourly("STATIONS_ID;MESS_DATUM;QN_9;TT_TU;RF_TU;eor", "  44;20240513{};  3; {}.0;-999;eor")
IN_F, IN_TENTHS = (68, 77, 86), (200, 250, 300)
READINGS = {
    "HOBOware": hourly(
        '"Plot Title: 1"\n"#","Date Time, GMT-04:00","Temp, °F (LGR S/N: 1, SEN S/N: 1)",'
        '"DewPt, °F (LGR S/N: 1)","Coupler Attached (LGR S/N: 1)"',
        "{0},05/13/24 {0}:00:00,{1}.000,50.1,",
        IN_F,
    )
    + "14,05/13/24 13:20:11,,,Logged",
    "HOBOconnect": hourly(
        "#,Date-Time (EDT),Ch:1 - Temperature   (°C),Ch:2 - RH   (%),Dew Point   (°C),End of File",
        "{0},05/13/2024 {0}:00:00,{1},60,12,",
    ),
    "iButton": hourly(IBUTTON, "5/13/24 {}:00:00,F,{}", IN_F).encode("cp1252"),
    "iButton with commas": hourly(IBUTTON, "13.05.24, {}:00:00,C,{},0"),
    "Tinytag": hourly(
        ",Time,1,2,3\nS/N,,7,7,7\nType,,TGP,TGP,TGP\nDescription,,,,\n"
        "Property,,Temperature,Humidity,Dew Point",
        "{0},13 May 2024 {0}:00:00,{1}.000 °C,60.1 %RH,12.0 °C",
    ),
    "Lascar": hourly(
        "Shed,Time,Fahrenheit(°F),High Alarm,Low Alarm,Humidity(%rh),Dew Point(°F),Serial Number",
        "{0},13/05/2024 {0}:00:00,{1},104,32,60,50",
        IN_F,
    ),
    "Lascar named Temp": lines(
        "Temp 3,Time,Celsius(°C)", "{},13/05/2024 {}:00,{}", (1, 2, 3), (11, 12, 13), (20, 25, 30)
    ),
    "TOA5": hourly(
        TOA5 + '"TIMESTAMP","RECORD","BattV_Min","PTemp_C","AirTF_Avg","AirTF_Max","AirTF_Min"\n'
        '"TS","RN","Volts","Deg C","Deg F","Deg F","Deg F"\n"","","Min","Smp","Avg","Max","Min"',
        '"2024-05-13 {0}:00:00",{0},12.9,31,{1},90,60',
        IN_F,
    ),
    "POWER": hourly(POWER + "YEAR,MO,DY,HR,T2M,T2MDEW", "2024,5,13,{},{},9")
    + "2024,5,13,14,-999,9",
    "Canada": hourly(
        "Station Name,Climate ID,Date/Time (LST),Year,Month,Day,Time (LST),Temp (°C),Temp Flag,"
        "Dew Point Temp (°C),Dew Point Temp Flag,Weather",
        "OTTAWA,6106001,2024-05-13 {0}:00,2024,05,13,{0}:00,{1},,9,,Clear",
    ),
    "DWD": DWD + "  44;2024051314;  3;-999;-999;eor",
    "DWD zipped": zipped({"Metadaten_44.txt": "a;b", "produkt_tu_stunde_44.txt": DWD}),
    "DWD by minutes": hourly(
        "STATIONS_ID;MESS_DATUM;QN;PP_10;TT_10;TM5_10;TD_10;eor", "44;20240513{}00;3;990;{};9;8;eor"
    ),
    "KNMI": hourly(
        KNMI + "# STN,YYYYMMDD,   HH,   DD,    T, T10N,   TD\n#",
        "  260,20240513,   {},  220,  {},     ,   90",
        IN_TENTHS,
    ),
    "heading": hourly("time,Temp_F_Avg", "2024-05-13 {}:00,{}", IN_F),
    "kelvin": hourly("time,t2m (K)", "2024-05-13 {}:00,{}.15", (293, 298, 303)),
    "row of units": hourly("time,probe\n,°F", "2024-05-13 {}:00,{}", IN_F),
    "value in a title": hourly("Alarm at 95 °F\ntime,temp", "2024-05-13 {}:00,{}"),
    "hour of a day of the year": hourly("year,doy,hour,temp", "2024,134,{},{}"),
}


@pytest.mark.parametrize("name", READINGS)
def test_exports_of_readings_need_no_option(name):
    record = weather(READINGS[name])
    np.testing.assert_array_equal(record.edges[0], HOURS)
    np.testing.assert_allclose(record.temperatures[0], [20, 25, 30])


def dly(element, *values):
    days = ["-9999   "] * 12 + [f"{value:5}  7" for value in values] + ["  400 X7"]
    return f"USC00000001202405{element}" + "".join(days).ljust(8 * 31 - 128) + "-9999   " * 16


TENTHS = {"low": (100, 120), "high": (200, 250)}
BY_ELEMENT = (
    "USC00000001,202405{0},TMAX,{2},,,7,0700\nUSC00000001,202405{0},TMIN,{1},,,7,0700\n"
    "USC00000001,202405{0},PRCP,999,,,7,"
)
FAILED_CHECK = "USC00000001,20240515,TMAX,400,,X,7,\nUSC00000001,20240515,TMIN,90,,,7,"
EXTREMES = {
    "GHCN by element": daily("", BY_ELEMENT, **TENTHS) + FAILED_CHECK,
    "GHCN with a header": daily(
        "ID,DATE,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG,S_FLAG,OBS_TIME", BY_ELEMENT, **TENTHS
    ),
    "GHCN dly": "\n".join([dly("TMAX", 200, 250), dly("TMIN", 100, 120), dly("PRCP", 0, 3)]),
    "GHCN metric": daily(
        "STATION,NAME,DATE,TMAX,TMAX_ATTRIBUTES,TMIN,TMIN_ATTRIBUTES",
        'USC00000001,"A, NY US",2024-05-{0},{2}.0,",,7",{1}.0,",,7"',
    )
    + 'USC00000001,"A, NY US",2024-05-15,40.6,",X,7",9.4,",,7"',
    "Daymet": lines(
        "Latitude: 43.1  Longitude: -72.2\nTile: 11935\nElevation: 310 meters\n"
        "All years; all variables; Daymet Software Version 4.0\nHow to cite: A; B; C; D\n"
        "year,yday,prcp (mm/day),tmax (deg c),tmin (deg c)",
        "2024.0,{0}.0,0.00,{2}.00,{1}.00",
        *[(134, 135), (10, 12), (20, 25)],
    ),
    "POWER": daily(POWER + "YEAR,MO,DY,T2M,T2M_MAX,T2M_MIN", "2024,5,{0},15,{2},{1}"),
    "Canada": daily(
        '"Station Name","OTTAWA"\n"Province","ONTARIO"\n\n"Legend"\n"M","Missing"\n\n'
        "Date/Time,Year,Month,Day,Data Quality,Max Temp (°C),Max Temp Flag,Min Temp (°C),"
        "Min Temp Flag,Mean Temp (°C),Heat Deg Days (°C),Spd of Max Gust (km/h)",
        "2024-05-{0},2024,05,{0},†,{2},,{1},E,15,3,40",
    ),
    "DWD": daily(
        "STATIONS_ID;MESS_DATUM;QN_4; TMK; TXK; TNK; TGK;eor", " 44;202405{0};3;15;{2};{1};-999;eor"
    ),
    "KNMI": daily(
        KNMI + "# STN,YYYYMMDD,   TG,   TN,  TNH,   TX,  TXH, T10N\n",
        "  260,202405{},  150,  {},    4,  {},   14,   80",
        **TENTHS,
    ),
    "TOA5": lines(
        TOA5 + "TIMESTAMP,RECORD,BattV_Min,AirTC_Min,AirTC_TMn,AirTC_Max\n"
        "TS,RN,Volts,Deg C,Deg C,Deg C\n,,Min,Min,TMn,Max",
        "2024-05-{0} 00:00:00,1,12.9,{1},,{2}",
        *[(14, 15), (10, 12), (20, 25)],
    ),
}


@pytest.mark.parametrize("name", EXTREMES)
def test_exports_of_daily_extremes_need_no_option(name):
    record, plain = weather(EXTREMES[name]), weather(daily("date,tmin,tmax", "2024-05-{},{},{}"))
    np.testing.assert_array_equal(record.edges[0], plain.edges[0])
    np.testing.assert_allclose(record.temperatures[0], plain.temperatures[0])


def test_only_daymet_has_its_leap_day_filled_unasked():
    case("leap-year-gap.csv", "1 gap.*--max-gap")
    record = weather("year,yday,tmax (deg c),tmin (deg c) / 2020,365,10,0 / 2021,1,20,4")
    filled = weather("date,tmax,tmin / 2020-12-30,10,0 / 2020-12-31,15,2 / 2021-01-01,20,4")
    np.testing.assert_allclose(record.temperatures[0], filled.temperatures[0])


@pytest.mark.parametrize("step", ["15min", "1h"])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Chicago", "Australia/Sydney"])
def test_a_year_of_local_time_keeps_its_true_length(zone, step):
    times = pd.date_range("2023-01-01", "2024-01-01", freq=step, tz=zone)
    values = 10.0 + np.arange(len(times)) % 7
    record = weather(pd.DataFrame({"time": times.tz_localize(None), "temp": values}))
    np.testing.assert_array_equal(record.temperatures[0], values)
    assert (np.diff(record.edges[0]) == pd.Timedelta(step).to_timedelta64()).all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (daily("STATION,DATE,TMIN,TMAX", "USC00000001,2024-05-{},{},{}"), "several units"),
        (daily("date,tmin,tmax", "2024-01-{},{},{}", (-8, 2), (15, 24)), "northern winter"),
        (hourly(IBUTTON, "5/13/24 {}:00:00,%RH,{}"), "No heading or unit"),
        (hourly("time,temp", "45425.{},{}"), "day numbers"),
        (hourly("time,n", "2024-05-13 {}:00,{}"), "No heading or unit"),
        (hourly("time,temp", "2024-05-13 {}:00,{}", ("20 °C", "77 °F", "9 °C")), "another unit"),
        ("time,temp / 2024-11-05 01:00,9 / 2024-11-05 01:00,8 / 2024-11-05 02:00,8", "repeats"),
        (
            lines("time,where,temp", "2024-05-13 {}:00,{},{}", range(8), "ab" * 4, "19" * 4),
            "--site",
        ),
    ],
)
def test_what_the_file_leaves_open_is_asked(content, message):
    with pytest.raises(jp.InputError, match=message):
        weather(content)


def test_a_possible_temperature_is_a_code_only_far_from_the_rest():
    record = partial(hourly, "time,temp", "2024-01-13 {}:00,{}")
    assert weather(record((-90, -99, -80)), unit="tenths").temperatures[0][1] == -9.9
    with pytest.raises(jp.InputError, match="a code for a missing reading"):
        weather(record((150, -99, 160)), unit="tenths")


def test_the_option_outranks_the_file_with_a_warning():
    record = weather(hourly("time,Temp °F", "2024-05-13 {}:00,{}"), "in °F, but", unit="C")
    np.testing.assert_array_equal(record.temperatures[0], [20, 25, 30])


def test_an_array_is_read_in_the_unit_of_its_attribute():
    def array(values, **attributes):
        return xarray.DataArray(np.array(values), {"time": HOURS[:3]}, "time", attrs=attributes)

    for values, unit in (((32, 41, 50), "degF"), ((273.15, 278.15, 283.15), "K")):
        np.testing.assert_allclose(
            as_weather(array(values, units=unit)).temperatures[0], [0, 5, 10]
        )
    for refused in (array((38, 40, 44)), array((1, 2, 3), units="mm")):
        with pytest.raises(jp.InputError, match="attribute `units`"):
            as_weather(refused)
