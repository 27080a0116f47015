import jax
import numpy as np

import jaxos
from jaxos.sampling import sobol, streams


def test_the_hash_is_threefry():
    # The known answer for a zero key and counter, from the Random123 test vectors.
    words = streams._threefry(np.zeros((2, 1), np.uint32), np.uint32(0), np.uint32(0))
    assert [int(word[0]) for word in words] == [0x6B200159, 0x99BA4EFE]


def test_rounds_of_the_design_stratify_together():
    points, offsets = sobol.design(3, 32)
    cells = np.concatenate([points ^ offsets[r][:, None] for r in range(4)], axis=1) >> 25
    assert (np.sort(cells) == np.arange(128)).all()


def test_legacy_and_typed_keys_agree_and_other_keys_differ():
    keys = (
        jax.random.key(3),
        jax.random.PRNGKey(3),
        jax.random.key(4),
        jax.random.key(3, impl="rbg"),
    )
    typed, legacy, other, rbg = (
        jaxos.simulate(key, jaxos.models.iid_uniform(2), paths=4).rewards[:, 1] for key in keys
    )
    assert (typed == legacy).all()
    assert (typed != other).all()
    assert (typed != rbg).all()


def test_each_round_of_sobol_points_is_evenly_spread_and_so_is_their_union():
    design = sobol.design(1030, 32)
    rounds = design.points[None] ^ design.offsets[:4, :, None]
    assert (np.sort(rounds >> 27, axis=2) == np.arange(32)).all()
    union = np.concatenate(rounds, axis=1)
    assert (np.sort(union >> 25, axis=1) == np.arange(128)).all()
    assert len(set(zip(union[0] >> 28, union[1] >> 29, strict=True))) == 128
