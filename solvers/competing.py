"""One year of competing causes of exit: their probabilities acting together, and each acting alone."""

from math import expm1, fsum, log1p, prod

from ..specs.errors import ThieleError, show

_ROUNDING = 1e-12
# Under both, each cause keeps one share of the total force all year.
_PROPORTIONAL = ("constant-force", "uniform-together")


def together(rates: list[float], fractional: str) -> list[float]:
    """Dependent probabilities from independent ones."""
    if fractional != "uniform" and 1 in rates:
        if rates.count(1) > 1:
            raise ThieleError('two causes have the rate 1, so their shares are open. Assume "uniform".')
        return [float(q == 1) for q in rates]
    if fractional in _PROPORTIONAL:
        forces = [-log1p(-q) for q in rates]
        total = fsum(forces)
        return [-expm1(-total) * force / total if force else 0.0 for force in forces]
    return [q * _spared(rates, cause, fractional) for cause, q in enumerate(rates)]


def alone(rates: list[float], fractional: str) -> list[float]:
    """Independent probabilities from dependent ones."""
    total = fsum(rates)
    if total > 1 + _ROUNDING:
        raise ThieleError(f"the dependent rates add up to {show(total)}. They cannot exceed 1 together.")
    if total > 1 - 1e-15 and fractional != "uniform":
        return [float(q > 0) for q in rates]
    if fractional in _PROPORTIONAL:
        return [-expm1(log1p(-total) * q / total) if q else 0.0 for q in rates]
    # Survival of all causes is known, and fixes the largest rate; iterating on it too would crawl near 1.
    largest = rates.index(max(rates))
    guess = list(rates)
    for _ in range(1000):
        others = [q for cause, q in enumerate(guess) if cause != largest]
        guess[largest] = 1.0 if total >= 1 else -expm1(log1p(-total) - fsum(log1p(-q) for q in others))
        spared = [_spared(guess, cause, fractional) for cause in range(len(rates))]
        if all(abs(g * s - q) <= _ROUNDING * q for g, s, q in zip(guess, spared, rates, strict=True)):
            return guess
        guess = [min(q / s, 1.0) for q, s in zip(rates, spared, strict=True)]
    raise ThieleError('the independent rates did not settle. Assume "uniform-together".')


def _spared(rates: list[float], cause: int, fractional: str) -> float:
    """The chance that no other cause acts first, given that `cause` alone would act within the year."""
    from scipy.integrate import quad

    own = rates[cause]
    others = rates[:cause] + rates[cause + 1 :]

    def uniform(share: float) -> float:
        return prod(1 - q * share for q in others)

    def balducci(share: float) -> float:
        t = share * (1 - own) / (1 - share * own)  # by when this share of the cause's exits have happened
        return prod((1 - q) / (1 - q + t * q) for q in others)

    value, error, *_ = quad(
        uniform if fractional == "uniform" else balducci,
        0,
        1,
        epsabs=0,
        epsrel=1e-13,
        limit=200,
        full_output=True,
    )
    if error > 1e-10 * value:
        raise ThieleError('the rates are too near 1 to convert exactly. Assume "uniform".')
    return float(value)
