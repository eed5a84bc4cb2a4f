"""What the default fit costs beside `--model uniform`, and exact ages beside daily checks."""

import time

import numpy as np
import pandas as pd
from timing import print_table

import jaxpop as jp

GROUPS, INSECTS, EXACT = 200, 100, 5000


def cpu_seconds(sheet, **options):
    """Of the second of two fits, which compiles nothing."""
    observations = jp.read_observations(sheet, **options.pop("roles"))
    jp.fit(observations, **options)
    started = time.process_time()
    jp.fit(observations, **options)
    return time.process_time() - started


def insects(rng, shape):
    emerges, dies = rng.gamma(40, 0.25, shape).ravel(), rng.exponential(40, shape).ravel()
    fate = np.where(emerges < dies, "emerged", "died")
    group = np.repeat(np.arange(shape[0]), shape[1])
    return pd.DataFrame({"group": group, "day": np.minimum(emerges, dies), "fate": fate})


def daily(sheet):
    return sheet.assign(day=np.ceil(sheet["day"]))


def main():
    rng = np.random.default_rng(0)
    many, one = daily(insects(rng, (GROUPS, INSECTS))), insects(rng, (1, EXACT))
    uniform, default = (
        cpu_seconds(many, roles={"by": "group"}, model=model) / GROUPS
        for model in ("uniform", "auto")
    )
    checked = cpu_seconds(daily(one), roles={})
    exact = cpu_seconds(one, roles={"interval": 0})
    rows = [
        (f"a group of {INSECTS}, `--model uniform`", uniform, ""),
        ("the same, by default", default, f"{default / uniform:.1f}"),
        (f"{EXACT:,} insects checked daily, by default", checked, ""),
        ("the same with exact ages", exact, f"{exact / checked:.1f}"),
    ]
    print("## The default fit\n")
    print("Simulated insects with dated deaths; intervals and checks included; once compiled.\n")
    header = ["work", "CPU ms", "× the row above"]
    print_table(header, [(name, f"{1e3 * cost:.0f}", *rest) for name, cost, *rest in rows])


if __name__ == "__main__":
    main()
