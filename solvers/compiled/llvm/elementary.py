"""Exponentials and logarithms of all lanes at once, right to a few units in the last place."""

from collections.abc import Sequence
from math import factorial, log

from .builder import INFINITY, MISSING, REAL, WHOLE, Number, Vector

SMALL_EXPONENT = 1 / 16
_LOG_2 = log(2)
_LOG_2_HEAD, _LOG_2_TAIL = 0.6931471803691238, 1.9082149292705877e-10  # whole multiples of the head are exact
_SHIFT = 1.5 * 2.0**52  # adding this leaves the nearest whole number in the lowest bits
_BITS_OF_SHIFT = 0x4338000000000000
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD


def polynomial(x: Vector, coefficients: Sequence[Number]) -> Vector:
    """The polynomial with these coefficients, the constant first.

    Terms are taken in pairs (Estrin's scheme), so that few operations wait for each other.
    """
    while len(coefficients) > 1:
        pairs = [x.fma(b, a) for a, b in zip(coefficients[::2], coefficients[1::2], strict=False)]
        coefficients, x = [*pairs, *coefficients[2 * len(pairs) :]], x * x
    return x.code.vector(coefficients[0])


def _whole(x: Vector) -> str:
    return x.code.let(f"bitcast {REAL} {x.name} to {WHOLE}")


def exp_and_expm1(x: Vector) -> tuple[Vector, Vector]:
    """exp(x) and exp(x) - 1, from 2^k exp(r) with r at most half of log 2."""
    code = x.code
    shifted = x.fma(1 / _LOG_2, _SHIFT + 1023)
    k = shifted - (_SHIFT + 1023)
    r = k.fma(-_LOG_2_TAIL, k.fma(-_LOG_2_HEAD, x))
    rise = (r * r).fma(polynomial(r, [1 / factorial(n) for n in range(2, 14)]), r)
    bits = code.let(f"shl {WHOLE} {_whole(shifted)}, splat (i64 52)")
    scale = code.real(f"bitcast {WHOLE} {bits} to {REAL}")
    tiny, huge = x < -708.0, x > 709.0
    value = tiny.where(0.0, huge.where(INFINITY, scale.fma(rise, scale)))
    less_one = tiny.where(-1.0, huge.where(INFINITY, scale.fma(rise, scale - 1.0)))
    return code.linearized(value, lambda: [(x, value)]), code.linearized(less_one, lambda: [(x, value)])


def exp(x: Vector) -> Vector:
    """e to the power x."""
    return exp_and_expm1(x)[0]


def expm1(x: Vector) -> Vector:
    """exp(x) - 1, with full precision near 0."""
    return exp_and_expm1(x)[1]


def small_expm1(x: Vector) -> Vector:
    """As `expm1`, by a shorter series, for an x that is no further from 0 than `SMALL_EXPONENT`."""
    rise = (x * x).fma(polynomial(x, [1 / factorial(n) for n in range(2, 9)]), x)
    return x.code.linearized(rise, lambda: [(x, rise + 1.0)])


def _logarithm(x: Vector, less_one: Vector | None) -> Vector:
    """Of x = 2^k (1 + f), by the series of 2 artanh(f / (2 + f))."""
    code, bits = x.code, _whole(x)
    above = code.let(f"sub {WHOLE} {bits}, splat (i64 {_BITS_OF_ROOT_HALF})")
    power = code.let(f"ashr {WHOLE} {above}, splat (i64 52)")
    rest = code.let(f"sub {WHOLE} {bits}, {code.let(f'shl {WHOLE} {power}, splat (i64 52)')}")
    shifted = code.let(f"add {WHOLE} {power}, splat (i64 {_BITS_OF_SHIFT})")
    k = code.real(f"bitcast {WHOLE} {shifted} to {REAL}") - _SHIFT
    f = code.real(f"bitcast {WHOLE} {rest} to {REAL}") - 1.0
    if less_one is not None:
        f = k.equals(0.0).where(less_one, f)
    s = f / (f + 2.0)
    logarithm = k.fma(_LOG_2, s * polynomial(s * s, [2 / (2 * n + 1) for n in range(10)]))
    value = (x > 2.3e-308).where((x < INFINITY).where(logarithm, x), x.equals(0.0).where(-INFINITY, MISSING))
    return code.linearized(value, lambda: [(x, 1.0 / x)])


def ln(x: Vector) -> Vector:
    """The natural logarithm; missing below 0."""
    return _logarithm(x, None)


def log1p(x: Vector) -> Vector:
    """ln(1 + x), with full precision near 0."""
    return _logarithm(x + 1.0, x)
