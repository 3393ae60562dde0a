import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats

from jaxopt_amer.montecarlo.blocks import average
from jaxopt_amer.montecarlo.draws import Draws, Purpose, normal_from_bits


def shifted_normals(shift, draws):
    return shift + draws.normal(1)[0]


def test_draws_belong_to_paths_not_blocks(key):
    whole = Draws.of(key, Purpose.VALUE, 1024).normal(3, step=5)
    np.testing.assert_array_equal(
        Draws.of(key, Purpose.VALUE, 256).block(2).normal(3, step=5), whole[:, 512:768]
    )


def test_a_normal_is_the_quantile_of_its_bits_in_every_cell():
    cells = np.arange(2**23, dtype=np.uint32)
    found = np.asarray(normal_from_bits(cells << 9), float)
    np.testing.assert_allclose(found, scipy.special.ndtri((cells + 0.5) / 2**23), rtol=5e-7)
    np.testing.assert_array_equal(found, -found[::-1])


def test_streams_are_normal_and_independent(key):
    size = 2**16
    draws = Draws.of(key, Purpose.VALUE, size)
    rows = np.vstack(
        [
            draws.normal(2),
            draws.normal(1, step=1),
            draws.normal(1, use=1),
            draws.block(1).normal(1),
            Draws.of(key, Purpose.FIT, size).normal(1),
            Draws.of(key, Purpose.PILOT, size).normal(1),
            Draws.of(jax.random.key(1), Purpose.VALUE, size).normal(1),
            np.roll(draws.normal(1), 256),
        ]
    )
    assert scipy.stats.kstest(rows[:-1].ravel(), "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef(rows) - np.eye(len(rows))).max() < 4.5 / np.sqrt(size)


@pytest.mark.parametrize("key", [jax.random.PRNGKey(3), jax.random.key(3, impl="rbg")])
def test_other_kinds_of_key_work(key):
    assert 0.8 < Draws.of(key, Purpose.VALUE).normal(1).std() < 1.2


def test_a_seed_in_place_of_a_key_is_refused():
    with pytest.raises(ValueError, match=r"jax.random.key\(0\)"):
        Draws.of(0, Purpose.VALUE)


@pytest.mark.parametrize("block", [256, 1024, 4096])
def test_blocks_merge_to_the_plain_sample_moments(block, key):
    sample = 3 + np.asarray(Draws.of(key, Purpose.VALUE, 3000).normal(1)[0, :3000], float)
    estimate = average(shifted_normals, np.float64(3), key=key, paths=3000, block=block).estimate()
    assert estimate.value == pytest.approx(sample.mean(), rel=1e-9)
    assert estimate.stderr == pytest.approx(scipy.stats.sem(sample), rel=1e-7)


def test_float32_keeps_its_digits_over_a_long_run(float32, key):
    def run(shift):
        return average(shifted_normals, jnp.float32(shift), key=key, paths=2**22, block=4096)

    near, far = run(0).estimate(), run(1000).estimate()
    assert far.value.dtype == jnp.float32
    assert abs(far.value - 1000 - near.value) < near.stderr
    assert abs(far.stderr / near.stderr - 1) < 1e-3


def test_compiled_memory_does_not_grow_with_the_paths(key):
    def scratch_bytes(paths):
        def mean(shift):
            return average(shifted_normals, shift, key=key, paths=paths, block=4096).mean

        return jax.jit(mean).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    # The scan's indices take four bytes a block.
    assert scratch_bytes(10**6) < 1.05 * scratch_bytes(10**5)


def test_the_generator_is_philox_bit_for_bit(key):
    draws = Draws.of(key, Purpose.VALUE)
    reference = jax.random.wrap_key_data(draws.root, impl="philox4x32")
    words = jax.random.bits(reference, (3, 256), jnp.uint32)
    np.testing.assert_array_equal(draws.bits(3), words)


def test_the_generator_is_the_same_in_32_bits_transformed_or_not(key):
    draws = Draws.of(key, Purpose.VALUE)
    wanted = np.stack([draws.bits(1, step) for step in range(2)])
    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(lambda step: draws.bits(1, step)))(np.arange(2))
        np.testing.assert_array_equal(found, wanted)
        with jax.disable_jit():
            np.testing.assert_array_equal(draws.bits(1), wanted[0])
