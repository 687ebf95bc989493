"""The seed of a run that was given none."""

import secrets

import tensorflow as tf


def fresh_seed() -> int:
    """After `keras.utils.set_random_seed`, the next of a repeatable series; otherwise random."""
    whole, own = tf.compat.v1.get_seed(None)
    return secrets.randbits(31) if whole is None else hash((int(whole), int(own))) % 2**31
