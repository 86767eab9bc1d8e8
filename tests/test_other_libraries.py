"""What we rely on that other libraries do not promise. Each failure names the place to mend."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo
from scipy.linalg import cython_blas, cython_lapack

from stbayes.inference import nuts
from stbayes.inference.plates import plate_shape
from stbayes.solvers import lapack


def test_numpyro_keeps_its_open_plates_in_pyro_stack():
    where = "plate_shape in inference/plates.py reads numpyro.primitives._PYRO_STACK"
    assert hasattr(numpyro.primitives, "_PYRO_STACK"), where
    with numpyro.plate("regions", 3, dim=-3), numpyro.plate("species", 2, dim=-1):
        assert plate_shape() == (3, 1, 2), where


def test_scipy_exports_lapack_in_pyx_capi():
    where = "_routine in solvers/lapack.py reads SciPy's __pyx_capi__"
    assert "dtrsm" in getattr(cython_blas, "__pyx_capi__", ()), where
    assert "dpotrf" in getattr(cython_lapack, "__pyx_capi__", ()), where
    matrix = np.array([[4.0, 2], [2, 10]])
    assert lapack.cholesky(matrix) and np.triu(matrix).tolist() == [[2, 1], [0, 3]], where


@pytest.mark.long
def test_numpyro_tunes_the_step_size_in_one_window(x64):
    tuning, key = nuts.Tuning(200, 0.8, learns_mass=False), jax.random.PRNGKey(0)
    start = ParamInfo(np.ones(2), np.float64(1), np.ones(2))
    step = nuts._kernel(lambda z: jnp.sum(z**2) / 2, start, key, tuning)[1]
    begin, update = dual_averaging()

    def both(_, states):
        state = step(states[0])
        return state, update(0.8 - state.accept_prob, states[1])

    first = nuts._begin(start, key, tuning), begin(jnp.log(10 * 0.3))
    state, averaged = jax.lax.fori_loop(0, tuning.warmup, both, first)
    where = "Tuning.first_step in inference/nuts.py no longer keeps NumPyro from restarting"
    assert state.adapt_state.step_size == pytest.approx(np.exp(averaged[1])), where
