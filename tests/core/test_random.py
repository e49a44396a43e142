import numpy as np
import pytest
import scipy.stats
import threadpoolctl

from gpurandla.backends.keys import Key, as_key, philox
from gpurandla.backends.sampling import Sampler, permutation

KEY = as_key(1, "test")


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # the known-answer vectors of Random123 for philox4x32-10
        ((0, 0, 0, 0), 0, (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        ((2**32 - 1,) * 4, 2**64 - 1, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
        (
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
            0x299F31D0_A4093822,
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_philox_matches_published_vectors(counter, key, expected):
    assert philox(counter, key) == expected


@pytest.mark.parametrize("start", [0, 2**32 - 3, 2**40])
def test_tables_are_philox_words(on, start):
    key = Key(0, 0xFEDCBA9876543210)
    rows = range(start, start + 300)
    words = [sum((philox((i % 2**32, i >> 32, g, 0), key.bits) for g in (0, 1)), ()) for i in rows]
    u = (np.array(words) + 0.5) / 2**32
    radius, angle = np.sqrt(-2 * np.log(u[:, ::2])), 2 * np.pi * u[:, 1::2]
    normal = np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=2).reshape(300, 8)
    for kind, expected in [("uniform", u), ("sign", np.sign(0.5 - u)), ("normal", normal)]:
        table = on.get(on.backend.random.table(key, kind, (300, 7), np.float64, start))
        np.testing.assert_allclose(table, expected[:, :7], rtol=0, atol=2e-14)


def test_tables_do_not_depend_on_threads_or_shape():
    from gpurandla.backends.cpu.random import table

    whole = table(KEY, "normal", (30_000, 9), np.float64)
    with threadpoolctl.threadpool_limits(1):
        assert np.array_equal(whole[777:, :5], table(KEY, "normal", (29_223, 5), np.float64, 777))
    assert scipy.stats.kstest(whole.ravel(), "norm").pvalue > 1e-4
    assert abs(np.corrcoef(whole.T) - np.eye(9)).max() < 5 / 30_000**0.5


def test_samples_follow_their_weights(on):
    weights = np.array([0, 1, 0, 3, 6, 0.0])
    counts = np.bincount(on.get(Sampler(on.put(weights)).draw(KEY, 20_000)), minlength=6)
    assert not counts[weights == 0].any()
    assert scipy.stats.chisquare(counts[weights > 0], 2000 * weights[weights > 0]).pvalue > 1e-4


def test_permutations_sort_the_uniforms(on):
    order = on.get(permutation(on.backend, KEY, 1000))
    assert np.array_equal(order, np.argsort(on.get(on.backend.random.uniform(KEY, 1000))))


def test_seeds():
    assert as_key(2**80, "a").seed == 2**80
    assert len({as_key(seed, use).bits for seed in (0, 1, 2**64) for use in "ab"}) == 6
    assert as_key(None, "a").seed != as_key(None, "a").seed
    shared = np.random.default_rng(0)
    assert as_key(shared, "a") == as_key(np.random.default_rng(0), "a") != as_key(shared, "a")
    for bad, error in [(-1, ValueError), (1.5, TypeError), (True, TypeError), ("0", TypeError)]:
        with pytest.raises(error, match="rng"):
            as_key(bad, "a")
