"""Many independent streams of random numbers, cheap enough to draw from in an inner loop.

A stream is two words taken from a JAX key, and its n-th number is a hash of those words and n.
Nothing is carried from draw to draw, and XLA fuses the hash into whatever uses it. With 64-bit
words the hash is SplitMix64 (Steele, Lea and Flood 2014), with the second word mixed in halfway so
that no two streams overlap. Without x64 it is two rounds of the MurmurHash3 finaliser.
"""

from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Integer, PRNGKeyArray, UInt

_GOLDEN: dict[int, Any] = {4: np.uint32(0x9E3779B9), 8: np.uint64(0x9E3779B97F4A7C15)}


class Streams(NamedTuple):
    """An array of streams. The same position always gives the same number."""

    origin: UInt[Array, "*shape"]
    salt: UInt[Array, "*shape"]

    @classmethod
    def from_key(cls, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> "Streams":
        """Independent streams in the given shape."""
        origin, salt = jax.random.bits(key, (2,))
        root = cls(origin, salt)
        return root.child(jnp.arange(prod(shape)).reshape(shape)) if shape else root

    def child(self, index: Integer[ArrayLike, "..."]) -> "Streams":
        """A new stream for each index. Take children or numbers from a stream, never both."""
        even = 2 * jnp.asarray(index).astype(self.origin.dtype)
        return Streams(self.bits(even), self.bits(even + 1))

    def aside(self) -> "Streams":
        """Streams that share no number or child with these."""
        return Streams(self.origin, self.salt ^ _GOLDEN[self.origin.dtype.itemsize])

    def skip(self, is_moving: Bool[Array, "*shape"]) -> "Streams":
        """The streams moved on by one position where `is_moving`, with no multiplication."""
        stride = _GOLDEN[self.origin.dtype.itemsize]
        return Streams(self.origin + jnp.where(is_moving, stride, 0 * stride), self.salt)

    def skipped_since(self, earlier: "Streams") -> UInt[Array, "*shape"]:
        """How many positions these streams are ahead of `earlier`."""
        stride = _GOLDEN[self.origin.dtype.itemsize]
        inverse = stride.dtype.type(pow(int(stride), -1, 256**stride.itemsize))
        return (self.origin - earlier.origin) * inverse

    def bits(self, position: Integer[ArrayLike, "..."]) -> UInt[Array, "..."]:
        """A random word from each stream."""
        position = jnp.asarray(position).astype(self.origin.dtype)
        if self.origin.dtype == np.uint32:
            return _murmur(_murmur(self.origin + position * _GOLDEN[4]) ^ self.salt)
        word = self.origin + position * _GOLDEN[8]
        word = ((word ^ (word >> 30)) * np.uint64(0xBF58476D1CE4E5B9)) ^ self.salt
        word = (word ^ (word >> 27)) * np.uint64(0x94D049BB133111EB)
        return word ^ (word >> 31)

    def uniform(self, position: Integer[ArrayLike, "..."]) -> Float[Array, "..."]:
        """A number strictly between 0 and 1, as fine as 2⁻⁵² (float32: 2⁻³¹, near 0 only)."""
        return to_uniform(self.bits(position))


def to_uniform(word: UInt[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The leading bits of a random word as a number strictly between 0 and 1."""
    if word.dtype == np.uint32:
        odd = lax.bitcast_convert_type(word >> 1, np.int32).astype(np.float32) + 0.5
        return jnp.minimum(odd * 2.0**-31, 1 - 2.0**-24)
    # Filling a mantissa is vectorised on every CPU; converting a 64-bit integer is not.
    one_to_two = lax.bitcast_convert_type((word >> 12) | np.uint64(0x3FF << 52), np.float64)
    return one_to_two - (1 - 2.0**-53)


def partner(word: UInt[Array, "*shape"]) -> UInt[Array, "*shape"]:
    """A second word from a random one, for less than the price of a draw.

    As uniform numbers the two are a random point of the golden-ratio lattice, whose 2⁶⁴ (or 2³²)
    points fill the square more evenly than as many independent pairs would.
    """
    return word * _GOLDEN[word.dtype.itemsize]


def _murmur(word: UInt[Array, "..."]) -> UInt[Array, "..."]:
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)
