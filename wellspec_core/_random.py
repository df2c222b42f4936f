"""Random streams named for their purpose, so that no result depends on the order of the work."""

import hashlib
import json
import operator

import numpy as np


def derive_seed(seed: int, *names: str | int) -> int:
    """A seed that depends on `seed` and the names alone, the same in every process.

    Returns
    -------
    A whole number from 0 to 2**64 - 1.

    Examples
    --------
    >>> wellspec_core.derive_seed(0, "split", 1) == wellspec_core.derive_seed(0, "split", 1)
    True
    >>> wellspec_core.derive_seed(0, "split", 1) == wellspec_core.derive_seed(0, "split", 2)
    False
    """
    text = json.dumps([operator.index(seed), *names])
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "little")


def random_stream(seed: int, *names: str | int) -> np.random.Generator:
    """The generator for `derive_seed(seed, *names)`.

    Returns
    -------
    A new NumPy generator.

    Examples
    --------
    >>> wellspec_core.random_stream(0, "ties").random() == wellspec_core.random_stream(0, "ties").random()
    True
    """
    return np.random.default_rng(derive_seed(seed, *names))
