"""How often `jaxpop inspect`, given no option, finds the reading of public and of generated sheets.

Run from the project's root: python -m experiments.inspect_sheets [GENERATED [FIRST_SEED]]
"""

import sys
from collections import Counter
from pathlib import Path

from experiments.real_sheets import END_POINTS, HOMALODISCA, LIFE_STAGES
from jaxpop.observations.guessing.inspection import inspect_sheet
from jaxpop.observations.stage_roles import StageRoles, split
from tests.observations.generated import verdict

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
VERDICTS = ("proposed", "first", "listed", "missed", "wrong")
# A reading is right if it agrees in these. Groups, the end of observation, the time between checks
# and a start that the sheet does not give are the user's to choose.
MEANING = (
    *("time", "fate", "fate_words", "emerged", "died", "count", "cumulative", "individual"),
    *("milestone", "duration", "stage_counts", "stage_column", "mean", "sd", "se", "n"),
)
RIGHT = {
    sheet.file: sheet.roles
    for sheet in (LIFE_STAGES["Choristoneura"], HOMALODISCA, *END_POINTS.values())
} | {
    "aedes-sierrensis-couper/LifeHistoryData_PreProcessing.csv": END_POINTS[
        "Aedes sierrensis"
    ].roles,
    "budworm-dennis/budworm_counts.csv": {
        "time": "ddeg",
        "stage_column": "stage",
        "count": "count",
    },
    "budworm-instars-studens/instars.csv": {
        "stage_column": "stage",
        "individual": "cup",
        "duration": "time2.orig",
    },
    "copepod-molts/R1_Molts.xlsx": {
        "stage_order": "n,c1,c2,c3,c4,c5,c6",
        "fate_words": "k=censored",
    },
    "cricket-kong/TPC_mass.csv": {
        "time": "date",
        "stage_column": "instar",
        "individual": "cricket",
    },
    "culex-pipiens-semifield/data_vtemp.csv": {"time": "Date", "count": "A", "cumulative": True},
    "culex-semifield-mini/data_semifield.csv": {"time": "Date", "stage_counts": "L,P"},
}


def agrees(found, right):
    found, right = StageRoles.from_keywords(found), StageRoles.from_keywords(right)

    def value(roles, name):
        own = getattr(roles, name)
        if name in ("stage_counts", "stage_order"):
            return split(own)
        return sorted(own) if isinstance(own, tuple) else own

    stated = [name for name in ("start", "sheet", "stage_order") if getattr(right, name)]
    return all(value(found, name) == value(right, name) for name in (*MEANING, *stated))


def public_verdict(file):
    found = inspect_sheet(DATA / file)
    right = [agrees(candidate["roles"], RIGHT[file]) for candidate in found["candidates"]]
    if found["arguments"] is not None:
        return "proposed" if right[0] else "wrong"
    return "missed" if not any(right) else "first" if right[0] else "listed"


def main(generated=420, first=5000):
    tallies = {
        "public": Counter(map(public_verdict, RIGHT)),
        "generated": Counter(verdict(seed)[1] for seed in range(first, first + generated)),
    }
    print("| Sheets | Proposed | Asked, and first | Asked, and listed | Missed | Wrong command |")
    print("| --- " * 6 + "|")
    for name, tally in tallies.items():
        print(
            f"| {tally.total():,} {name} |", " | ".join(str(tally[each]) for each in VERDICTS), "|"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
