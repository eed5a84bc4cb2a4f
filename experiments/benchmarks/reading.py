"""Time and memory of reading a lab sheet, from 100,000 to a million rows."""

import multiprocessing
import tempfile
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from timing import print_table

import jaxpop as jp

SIZES = (100_000, 1_000_000)


def write_sheet(path, rows, dated):
    rng = np.random.default_rng(0)
    day, died = np.ceil(rng.gamma(30, 0.5, rows)).astype(int), rng.random(rows) < 0.3
    sheet = pd.DataFrame({"temp": rng.choice([15, 20, 25, 30], rows)})
    if dated:
        dates = pd.date_range("2024-05-01", periods=200).strftime("%d/%m/%Y").to_numpy()
        start = rng.integers(20, size=rows)
        sheet.insert(0, "id", np.char.add("L", np.arange(rows).astype(str)))
        sheet["start"], sheet["date"] = dates[start], dates[start + day]
    else:
        sheet["day"] = day
    sheet.assign(fate=np.where(died, "died", "emerged")).to_csv(path, index=False)


def seconds(read):
    times = []
    for _ in range(3):
        started = time.process_time()
        read()
        times.append(time.process_time() - started)
    return min(times)


def measure(path, rows):
    """Seconds and peak megabytes of jaxpop, and seconds of pandas."""

    def read():
        assert jp.read_observations(path, by="temp").cells["count"].sum() == rows

    own, peer = seconds(read), seconds(lambda: pd.read_csv(path))
    tracemalloc.start()
    read()
    return own, tracemalloc.get_traced_memory()[1] / 1e6, peer


def main():
    print("## Reading a lab sheet\n")
    print(
        "`read_observations` on a CSV file with a row for each insect. Least CPU time of three "
        "runs; peak memory held by Python and NumPy. `pandas.read_csv` only splits the file.\n"
    )
    table, spawn = [], multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as fresh,
    ):
        for name, dated in (("ages", False), ("names and dates", True)):
            found = []
            for rows in SIZES:
                write_sheet(path := Path(folder, "sheet.csv"), rows, dated)
                own, peak, peer = fresh.submit(measure, path, rows).result()
                found.append((own, peak))
                table.append([name, f"{rows:,}", f"{own:.2f}", f"{peak:.0f}", f"{own / peer:.1f}×"])
            table.append([name, "growth", *(f"{x:.1f}×" for x in np.divide(*found[::-1])), ""])
    print_table(["Sheet", "Rows", "Seconds", "MB", "Time against pandas"], table)


if __name__ == "__main__":
    main()
