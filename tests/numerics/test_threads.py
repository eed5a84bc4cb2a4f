import threading

import jax
import pytest

import jaxpop as jp
from jaxpop.numerics.threads import map_on_threads
from jaxpop.support.cores import usable_cores


@pytest.mark.parametrize("is_x64", [False, True])
def test_workers_keep_the_order_and_the_callers_precision(is_x64):
    with jax.enable_x64(is_x64):
        found = list(map_on_threads(lambda item: (item, jax.enable_x64.value), range(9), 3))
    assert found == [(item, is_x64) for item in range(9)]


def test_work_does_not_run_far_ahead_of_a_caller_that_limits_it():
    started = []
    for item in map_on_threads(lambda x: started.append(x) or x, range(50), 2, most_waiting=4):
        assert max(started) <= item + 4


def test_a_cap_of_one_keeps_all_work_on_the_callers_thread(monkeypatch):
    monkeypatch.setenv("JAXPOP_THREADS", "1")
    assert set(map_on_threads(lambda _: threading.get_ident(), range(9))) == {threading.get_ident()}


def test_a_cap_adds_no_cores(monkeypatch):
    monkeypatch.delenv("JAXPOP_THREADS", raising=False)
    cores = usable_cores()
    monkeypatch.setenv("JAXPOP_THREADS", "100000")
    assert usable_cores() == cores


@pytest.mark.parametrize("text", ["0", "-2", "two", "1.5"])
def test_a_bad_cap_is_refused(text, monkeypatch):
    monkeypatch.setenv("JAXPOP_THREADS", text)
    with pytest.raises(jp.InputError, match=r"JAXPOP_THREADS is .* whole number"):
        usable_cores()
