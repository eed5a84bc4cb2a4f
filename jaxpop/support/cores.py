"""How many threads to run."""

import os

from jaxpop.support.errors import InputError

THREADS_VARIABLE = "JAXPOP_THREADS"


def thread_cap() -> int | None:
    """The most threads that the user allows, if they said."""
    text = os.environ.get(THREADS_VARIABLE, "").strip()
    if not text:
        return None
    if not text.isdecimal() or int(text) < 1:
        raise InputError(
            f"{THREADS_VARIABLE} is {text!r}; set it to a whole number of 1 or more, or unset it."
        )
    return int(text)


def usable_cores() -> int:
    """The cores that this process may use, which on a cluster are fewer than the machine's."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return min(cores, thread_cap() or cores)
