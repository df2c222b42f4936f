"""Random streams named for their purpose, so that no result depends on the order of the work."""

import hashlib
import json
import operator

import numpy as np


def derive_seed(seed: int, *names: str | int) -> int:
    """A seed that depends on `seed` and the names alone, the same in every process."""
    text = json.dumps([operator.index(seed), *names])
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "little")


def random_stream(seed: int, *names: str | int) -> np.random.Generator:
    """The generator for `derive_seed(seed, *names)`."""
    return np.random.default_rng(derive_seed(seed, *names))
