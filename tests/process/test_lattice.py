import numpy as np
from hypothesis import assume, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxpop as jp
from jaxpop.process.arguments import uses_time
from jaxpop.process.conservation import reduce_species
from jaxpop.process.lattice import build_lattice


def with_changes(changes, rate=lambda x, p, t: 1.0):
    names = "ABCD"[: len(changes[0])]
    rows = [dict(zip(names, row, strict=True)) for row in changes]
    return jp.Process(list(names), [jp.Event(str(i), row, rate) for i, row in enumerate(rows)])


@given(arrays(int, (3, 4), elements=st.integers(-3, 3)))
def test_the_free_species_decide_every_change_exactly(changes):
    assume(changes.any())
    reduction = reduce_species(with_changes(changes.tolist()))
    assert len(reduction.free) == np.linalg.matrix_rank(changes)
    rebuilt = changes[:, reduction.free] @ reduction.numerators.T
    np.testing.assert_array_equal(rebuilt, reduction.denominator * changes)


def test_a_lattice_holds_just_the_states_with_the_conserved_total():
    lattice = build_lattice(with_changes([[-3, 2], [3, -2]]), {"A": 10, "B": 1}, None, 100)
    states, exists = map(np.asarray, lattice.states(np.array([10.0, 1.0])))
    assert states[exists].tolist() == [[10, 1], [7, 3], [4, 5], [1, 7]]
    np.testing.assert_array_equal(lattice.index(states[exists]), np.flatnonzero(exists))


def test_time_counts_as_used_only_where_it_reaches_a_rate():
    assert uses_time(with_changes([[1]], lambda x, p, t: 1.0 * (t > 5)), {})
    assert not uses_time(with_changes([[1]], lambda x, p, t: (2 * t, x["A"])[1]), {})
