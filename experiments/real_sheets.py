"""How each public lab sheet is read. Their sources and credits are in docs/calibration.md."""

import sys
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import jaxpop as jp


class RealSheet(NamedTuple):
    """A file within the data folder, its roles, and any columns of temperatures and swings."""

    file: str
    roles: dict
    temperature: str | None = None
    swing: str | None = None


def data_folder():
    """The script's first argument, or the folder of outside data beside the project."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else beside
    if not folder.is_dir():
        sys.exit("This study needs the outside data: give their folder.")
    return folder


SIERRENSIS = "aedes-sierrensis-couper/LifeHistoryTraitExp_Data.csv"
MANDUCA = "manduca-moore/25-28-30_RAW_final.csv"

END_POINTS = {
    "Aedes aegypti": RealSheet(
        "aedes-aegypti-huxley/larvae.csv",
        {"time": "day", "fate": "fate", "by": ["temperature", "food"]},
        "temperature",
    ),
    "Aedes sierrensis": RealSheet(
        SIERRENSIS,
        {
            "start": "Date.Started",
            "emerged": "Date.Pupation",
            "died": "Date.Larval.Death",
            "skip_bad_rows": True,
            "by": ["Temp.Treatment"],
        },
        "Temp.Treatment",
    ),
    "Gryllodes": RealSheet(
        "cricket-kong/TPC_survival.csv",
        {
            "start": "date_start",
            "emerged": "date_adult",
            "time": "date_end",
            "fate": "reason_removed",
            "interval": 7,
            "by": ["temperature"],
        },
        "temperature",
    ),
    "Culex, temperatures": RealSheet(
        "culex-constant-temps/data_culex_all.csv",
        {
            "time": "day",
            "count": "pupa",
            "cumulative": True,
            "cohort": "rep",
            "initial": 750,
            "by": ["temp"],
        },
        "temp",
    ),
    "Culex, diets": RealSheet(
        "culex-nutrition/Pupation_Rep3.csv",
        {"time": "Days_To_Pupation", "count": "Num_Pupae", "by": ["Strain", "Food_Treatment"]},
    ),
    "Choristoneura, instars": RealSheet(
        "budworm-instars-studens/instars.csv",
        {"time": "time2.orig", "keep": {"temp1": [15, 20, 25]}, "by": ["stage", "temp1"]},
        "temp1",
    ),
    "Drosophila": RealSheet(
        "drosophila-cross/development_data_pupation.xlsx",
        {
            "sheet": "raw_TR1",
            "time": "hours",
            "count": "total_new",
            "cohort": "replicate",
            "by": ["strain", "galbut"],
        },
    ),
    "Manduca": RealSheet(
        MANDUCA,
        {
            "start": "date.hatch.j",
            "emerged": "date.wand.j",
            "died": "date.died.j",
            "keep": {"treatment": "control"},
            "by": ["temp.avg", "temp.var"],
        },
        "temp.avg",
        "temp.var",
    ),
    "Danaus": RealSheet(
        "monarch-ragonese/MWwarming_comp_May16.csv",
        {
            "start": "Date_inoculated",
            "time": "Eclosion_Date",
            "fate": "Surv_adult",
            "fate_words": {"0": "died", "1": "emerged"},
            "by": ["Temp", "Milkweed"],
        },
    ),
    "Pieris": RealSheet(
        "pieris-napi-vives/growth_chamber_experiments.csv",
        {
            "time": "Larval_period",
            "fate": "LtoP",
            "fate_words": {"TRUE": "emerged", "FALSE": "died"},
            "skip_bad_rows": True,
            "by": ["experiment", "Treatment"],
        },
        "Treatment",
    ),
    "Wyeomyia, isolates": RealSheet(
        "wyeomyia-arellano/Isolates_Pupation_Day.csv",
        {"time": "Day_Pupation_27", "until": 27, "by": ["Genus"]},
    ),
    "Wyeomyia, communities": RealSheet(
        "wyeomyia-arellano/CNV_vs_Gnoto_Pupation_Day.csv",
        {"time": "Day_Pupation", "by": ["Treatment"]},
    ),
}

LIFE_STAGES = {
    "Aedes sierrensis": RealSheet(
        SIERRENSIS,
        {
            "milestone": {"larva": "Date.Pupation", "pupa": "Date.Adult.Eclosion"},
            "died_in": {"larva": "Date.Larval.Death", "pupa": "Date.Pupal.Death"},
            "start": "Date.Started",
            "skip_bad_rows": True,
            "by": ["Temp.Treatment"],
        },
        "Temp.Treatment",
    ),
    "Manduca": RealSheet(
        MANDUCA,
        {
            "milestone": {
                "L1-2": "date.3.j",
                "L3": "date.4.j",
                "L4": "date.5.j",
                "L5": "date.wand.j",
            },
            "died": "date.died.j",
            "start": "date.hatch.j",
            "keep": {"treatment": "control"},
            "skip_bad_rows": True,
            "by": ["temp.avg", "temp.var"],
        },
        "temp.avg",
        "temp.var",
    ),
    "Choristoneura": RealSheet(
        "budworm-dennis/budworm_table.csv",
        {"time": "ddeg", "stage_counts": [f"stage{number}" for number in range(1, 8)]},
    ),
}

HOMALODISCA = RealSheet(
    "homalodisca-summary/homalodisca_vitripennis_pilkington2014.xlsx",
    {
        "stage_column": "life_stage",
        "mean": "devdays",
        "se": "devdays_se",
        "n": "sample_size",
        "drop": {"life_stage": "total"},
    },
    "temperature",
)
BUDWORM_MOVES = {"time": "age", "interval": 1, "moved_at": "time1", "moved_to": "temp2"}


def budworm_transfers():
    """The sheet gives the days before and after each move, whose sum is the instar's length."""
    rows = pd.read_csv(data_folder() / END_POINTS["Choristoneura, instars"].file)
    return rows.assign(age=rows["time1"] + rows["time2.orig"])


def outdoor_culex():
    """Running totals of adults, and the weather. A batch starts on its first day with larvae."""
    folder = data_folder() / "culex-pipiens-semifield"
    counts = pd.read_csv(folder / "data_vtemp.csv", encoding="utf-8-sig")
    counts["date"] = pd.to_datetime(counts["Date"], dayfirst=True) + pd.Timedelta(hours=6)
    counts["larvae"] = counts[["L1", "L2", "L3", "L4"]].sum(axis=1)
    counts = counts[counts.groupby("Batch")["larvae"].cummax() > 0]
    own = counts.groupby("Batch")
    counts["start"], counts["initial"] = (
        own["date"].transform("min"),
        own["larvae"].transform("max"),
    )
    roles = {
        "time": "date",
        "start": "start",
        "count": "A",
        "cohort": "Batch",
        "initial": "initial",
    }
    sheet = jp.read_observations(
        counts[list(roles.values())], cumulative=True, start_dates=True, **roles
    )
    return sheet, jp.read_weather(folder / "pet2017_temp_hourly.csv")
