"""The simulators' random words, interleaved across paths, in Brown's dieharder battery."""

import shutil
import subprocess
import sys
from collections import Counter
from contextlib import suppress
from itertools import count, product

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmarks.timing import print_table
from jaxpop.numerics.streams import Streams, partner

PATHS, DRAWS_AT_ONCE = 4096, 64
# Those that dieharder rates as good, less the longest: 17, and the sweeps 200 to 203.
TESTS = (0, 1, 2, 3, 4, 8, 9, 10, 11, 12, 13, 15, 16, 100, 101, 102, 204, 205, 206, 207, 208, 209)


def supply(has_partner):
    """Draw 0 of every path, then draw 1 of every path, and so on."""
    paths = Streams.from_key(jax.random.key(0), (PATHS,))

    @jax.jit
    def block(first):
        words = paths.bits(first + jnp.arange(DRAWS_AT_ONCE)[:, None])
        half = 4 * words.dtype.itemsize
        return (words >> half) | (partner(words) >> half << half) if has_partner else words

    return (np.asarray(block(first)).data for first in count(0, DRAWS_AT_ONCE))


def verdicts(test, blocks):
    """Each statistic's name and verdict. A weak one is given more samples until it is settled."""
    command = ["dieharder", "-g", "200", "-d", str(test), "-k", "2", "-Y", "1"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen(command, **pipes) as battery:
        with suppress(BrokenPipeError):
            for block in blocks:
                battery.stdin.write(block)
        lines = battery.stdout.read().decode().splitlines()
    rows = [[cell.strip() for cell in line.split("|")] for line in lines]
    rows = [row for row in rows if row[-1] in ("PASSED", "WEAK", "FAILED")]
    most_samples = max(int(row[3]) for row in rows)
    return [(row[0], row[-1]) for row in rows if int(row[3]) == most_samples]


def main():
    if not shutil.which("dieharder"):
        sys.exit("This study needs dieharder, which Debian and Ubuntu have as a package.")
    rows = []
    for bits, has_partner in product((64, 32), (False, True)):
        with jax.enable_x64(bits == 64):
            blocks = supply(has_partner)
            found = [each for test in TESTS for each in verdicts(test, blocks)]
        tally = Counter(verdict for _, verdict in found)
        failed = ", ".join(sorted({test for test, verdict in found if verdict == "FAILED"}))
        name = "the leading halves of a word and its partner" if has_partner else "whole words"
        counts = len(found), tally["PASSED"], tally["WEAK"]
        rows.append([f"float{bits}: {name}", *counts, failed or "none"])
    print("## Random numbers\n")
    print(
        f"The streams of {PATHS:,} paths, interleaved draw by draw, in {len(TESTS)} tests of "
        "dieharder: those that it rates as good, but for its four long sweeps and its test of "
        "common divisors. An exact event takes two numbers, from a word and from that word's "
        "partner.\n"
    )
    print_table(["stream", "statistics", "passed", "weak", "failed"], rows)


if __name__ == "__main__":
    main()
