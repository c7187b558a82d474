"""Unit phasors by a polynomial, which vectorises; on a CPU, XLA calls the C library for each sine and cosine."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

# Terms of the series at half the angle, at most pi / 2, that leave an error below the rounding, by bits of precision.
_TERMS = {32: 7, 64: 11}


@jax.custom_jvp
def unit_phasor(phases: Array) -> Array:
    """`exp(1j * phases)`, to within a few roundings of the phase."""
    cycles = phases * (0.5 / math.pi)
    half = math.pi * (cycles - jnp.floor(cycles + 0.5))
    square, sine, cosine = half * half, jnp.zeros_like(half), jnp.zeros_like(half)
    for term in reversed(range(_TERMS[jnp.finfo(phases.dtype).bits])):
        sine = sine * square + (-1) ** term / math.factorial(2 * term + 1)
        cosine = cosine * square + (-1) ** term / math.factorial(2 * term)
    sine = sine * half
    return lax.complex((cosine - sine) * (cosine + sine), 2 * sine * cosine)


@unit_phasor.defjvp
def _unit_phasor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = unit_phasor(*primals)
    return result, lax.complex(-result.imag * tangents[0], result.real * tangents[0])
