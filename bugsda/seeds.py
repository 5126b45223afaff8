"""Independent random streams from one seed."""

import secrets
from enum import IntEnum

import numpy as np


class Purpose(IntEnum):
    """What a stream is for. Run folders are repeatable only while these numbers stay as they are."""

    START = 1
    JAGS = 2
    ABUNDANCE = 3
    CHECKS = 4
    PREDICT = 5
    SIMULATE = 6
    CATEGORIES = 7
    LEVEL = 8


def generator(seed: int, purpose: Purpose, *keys: int) -> np.random.Generator:
    """Return the stream for this purpose. The keys, such as a chain's number, tell several such streams apart."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose, *keys)))


def new_seed() -> int:
    return secrets.randbelow(2**31 - 1)
