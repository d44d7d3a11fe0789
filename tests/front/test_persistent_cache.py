"""JAX's persistent cache stores a program only if it holds no Python callback."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import pytest
from helpers import assert_close
from jax.experimental.compilation_cache import compilation_cache

import jaxhess
from jaxhess._tracing import foreign


@pytest.fixture
def twice(tmp_path, compilations):
    """Calls a function, forgets all that this process knows, and calls it again."""
    hits = []
    settings = {
        "jax_compilation_cache_dir": str(tmp_path),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    before = {name: getattr(jax.config, name) for name in settings}

    def configure(values):
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    def listen(event, **_):
        hits.extend([event] * event.endswith("cache_hits"))

    def run(fn):
        for _ in range(2):
            jax.clear_caches()
            eqx.clear_caches()
            foreign.receivers.clear()
            del hits[:], compilations[:]
            result = fn()
        assert len(hits) == len(compilations) > 0
        return result

    configure(settings)
    jax.monitoring.register_event_listener(listen)
    yield run
    jax.monitoring.unregister_event_listener(listen)
    configure(before)


def growth(k, **options):
    return jaxhess.odeint(lambda y, t: k * y**2, 1.0, [0.0, 1.0], **options)[-1]


def test_a_cached_gradient_outside_jit_is_right_and_still_raises(twice):
    def calls():
        with pytest.raises(eqx.EquinoxRuntimeError, match="forward solve met"):
            jax.grad(growth)(2.0)
        return jax.grad(growth)(0.5)

    assert_close(twice(calls), 4.0, 1e-6)


def test_a_hessian_through_diffeqsolve_is_cached_with_diffraxs_own_checks(twice):
    def end(k, ts):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, k: -k * y),
            diffrax.Heun(),
            *(0.0, 1.0, 1.0, 1.0, k),
            saveat=diffrax.SaveAt(ts=ts),
            adjoint=jaxhess.HessianAdjoint(),
        ).ys[-1]

    def calls():
        with pytest.raises(RuntimeError, match="ts must lie between"):
            jaxhess.hessian(end)(0.5, jnp.array([2.0]))
        return jaxhess.hessian(end)(0.5, jnp.array([1.0]))

    assert_close(twice(calls), 1.0, 1e-12)


def test_a_cached_jit_that_does_not_throw_still_warns(twice):
    def log_end(k):
        ys = jaxhess.odeint(lambda y, t: -k * y, 1.0, [0.0, 1.0], throw=False)
        return jnp.log(abs(ys[-1]))

    def call():
        with pytest.warns(UserWarning, match="atol"):
            jax.jit(jax.grad(log_end))(40.0).block_until_ready()

    twice(call)


def test_under_jit_the_call_itself_raises():
    with pytest.raises((RuntimeError, ValueError), match="forward solve met"):
        jax.jit(growth)(2.0)
