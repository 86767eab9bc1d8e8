"""Ctrl-C ends the work as a KeyboardInterrupt, whichever thread XLA is calling NumPy in."""

import signal
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

from stbayes.runtime import float64
from stbayes.solvers.host import call_host, like

CHAINS = """
import os, signal, time
import jax, numpy as np
from stbayes.runtime import float64, in_parallel
from stbayes.solvers.host import call_host, like

def step(output, values):
    for _ in range(2):
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.2)
    print("wound down", flush=True)

def chain(start):
    while True:
        yield np.asarray(call_host(step, like(()), start))

signal.signal(signal.SIGINT, signal.default_int_handler)
float64(in_parallel)(chain, [0.0])
"""


@pytest.fixture
def default_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_an_interrupt_in_a_callback_ends_the_loop_around_it(default_handler):
    threads = []

    def step(output, values):
        threads.append(threading.current_thread())
        signal.raise_signal(signal.SIGINT)
        output[...] = values

    @float64
    def work():
        loop = jax.lax.fori_loop(0, 50, lambda _, x: call_host(step, like((3,)), x), np.ones(3))
        return np.asarray(loop)

    with pytest.raises(KeyboardInterrupt):
        work()
    assert threads == [threading.main_thread()]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_programs_own_handler_is_kept(default_handler):
    presses = []
    signal.signal(signal.SIGINT, lambda *_: presses.append(1))
    float64(signal.raise_signal)(signal.SIGINT)
    assert presses == [1]


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_chain_in_a_callback_winds_down_though_pressed_twice():
    done = subprocess.run([sys.executable, "-c", CHAINS], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (-signal.SIGINT, "wound down\n"), done.stderr
    assert done.stderr.endswith("KeyboardInterrupt\n")
