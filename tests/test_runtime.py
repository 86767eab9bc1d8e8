"""A host program's settings of JAX and NumPy change nothing, and stay as they were."""

import contextlib
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stbayes as stb
from stbayes import runtime
from stbayes.solvers import host
from tests import points


@contextlib.contextmanager
def strict():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.default_prng_impl("rbg"),
        jax.transfer_guard("disallow"),
        np.errstate(all="raise"),
    ):
        before = dict(jax.config.values), np.geterr()
        yield
        assert (dict(jax.config.values), np.geterr()) == before


def lax_work():
    mixed = jnp.asarray(np.ones((1, 2))) + jnp.asarray(np.arange(2))
    return [*np.asarray(jnp.log(mixed - 2))[0], np.log(0.0), len(jax.random.PRNGKey(0))]


EXPECTED = [np.nan, -np.inf, -np.inf, 2]


@runtime.own_settings_throughout
class Public:
    def __init__(self):
        self.first = lax_work()

    def method(self):
        return lax_work()

    @classmethod
    def made(cls):
        return lax_work()

    @property
    def value(self):
        return lax_work()

    @functools.cached_property
    def kept(self):
        return lax_work()


def test_entry_points_and_their_threads_have_our_settings():
    with strict():
        each = Public()
        found = [each.first, each.method(), Public.made(), each.value, each.kept]
        found += [runtime.float64(lax_work)(), *runtime.at_each(lambda _: lax_work(), [0], True)]
    assert_allclose(found, [EXPECTED] * 7)


def test_threads_keep_the_callers_device():
    with jax.default_device(device := jax.devices("cpu")[0]):
        assert runtime.at_each(lambda _: jax.default_device.value, [0], True) == [device]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The mesh.s edges")
def test_a_mesh_gives_the_same_where_the_default_device_is_no_cpu(monkeypatch):
    settings = {**points.PLACE, "mesh": points.MESH, "covariance": "two_field"}
    model = stb.SpaceTimeModel("level ~ depth", points.tows(), time_corr="independent", **settings)
    plain = model.fit()
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.delattr(host, "_register")
    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"), np.errstate(all="raise"):
        other = model.with_changes().fit()
    jax.clear_caches()
    assert_allclose(other.loglik, plain.loglik, rtol=1e-10)


def logs(outputs, values):
    outputs["log"][...] = np.log(values)


@pytest.mark.parametrize("route", ["named", "copies"])
def test_a_host_step_is_quiet_on_every_route(route, monkeypatch, x64):
    # Each must do without the other, or a change in XLA's interface would pass unseen.
    monkeypatch.delattr(host, "_by_copies" if route == "named" else "_register")
    if route == "copies":
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    call = jax.jit(jax.vmap(lambda x: host.call_host(logs, {"log": host.like((2,))}, x)))
    with warnings.catch_warnings(action="error"), np.errstate(all="raise"):
        found = np.asarray(call(np.array([[0.0, 1.0], [-1.0, np.e]]))["log"])
    assert_allclose(found, [[-np.inf, 0], [np.nan, 1]], rtol=1e-14)


@pytest.mark.parametrize(("cores", "expected"), [(1, []), (2, [np.float64])])
def test_work_meanwhile_takes_only_a_spare_core(cores, expected, monkeypatch):
    monkeypatch.setattr(runtime, "cores", lambda: cores)
    found = []
    with runtime.meanwhile(lambda: found.append(jax.dtypes.canonicalize_dtype(float))):
        pass
    assert found == expected
