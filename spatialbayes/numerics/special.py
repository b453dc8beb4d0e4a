"""Special functions for kernels. Tails are logarithms, so they stay accurate however far out."""

import math

from spatialbayes.numerics.jit import kernel

type Tails = tuple[float, float]  # the logs of P(Y <= y) and P(Y > y)

_TINY, _MOST_TERMS = 1e-300, 100_000


@kernel
def digamma(x: float) -> float:
    total = 0.0
    while 0.0 < x < 10.0:
        total, x = total - 1.0 / x, x + 1.0
    f = 1.0 / (x * x)
    tail = f * (1 / 12 - f * (1 / 120 - f * (1 / 252 - f * (1 / 240 - f / 132))))
    return total + math.log(x) - 0.5 / x - tail


@kernel
def log_complement(log_p: float) -> float:
    return math.log1p(-math.exp(log_p)) if log_p < -0.5 else math.log(-math.expm1(min(log_p, 0.0)))


@kernel
def log_sum(a: float, b: float) -> float:
    top = max(a, b)
    return top if top == -math.inf else top + math.log1p(math.exp(-abs(a - b)))


@kernel
def log_beta(a: float, b: float) -> float:
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)


@kernel
def normal_tails(z: float) -> Tails:
    far = abs(z)
    if far < 30.0:
        small = math.log(0.5 * math.erfc(far / math.sqrt(2.0)))
    else:
        f = 1.0 / (far * far)
        series = 1.0 - f * (1.0 - 3.0 * f * (1.0 - 5.0 * f * (1.0 - 7.0 * f)))
        small = math.log(series / far) - 0.5 * (far * far + math.log(2.0 * math.pi))
    return (small, log_complement(small)) if z < 0.0 else (log_complement(small), small)


@kernel(inline="always")
def _lentz(numerator: float, denominator: float, c: float, d: float) -> tuple[float, float]:
    """One level of a continued fraction, whose value is then multiplied by ``c * d``."""
    c, d = denominator + numerator / c, denominator + numerator * d
    return (c if abs(c) > _TINY else _TINY), 1.0 / (d if abs(d) > _TINY else _TINY)


@kernel
def gamma_tails(shape: float, log_x: float) -> Tails:
    """Of a gamma variable with rate 1."""
    x = math.exp(log_x)
    if x == math.inf:
        return 0.0, -math.inf
    front = shape * log_x - x - math.lgamma(shape)
    if x < shape + 1.0:
        term = total = 1.0 / shape
        for n in range(1, _MOST_TERMS):
            term *= x / (shape + n)
            total += term
            if not term > 1e-16 * total:
                break
        return front + math.log(total), log_complement(front + math.log(total))
    c, d = 1.0 / _TINY, 1.0 / (x + 1.0 - shape)
    total = d
    for n in range(1, _MOST_TERMS):
        c, d = _lentz(n * (shape - n), x + 1.0 - shape + 2.0 * n, c, d)
        total *= c * d
        if not abs(c * d - 1.0) > 1e-15:
            break
    return log_complement(front + math.log(total)), front + math.log(total)


@kernel
def beta_tails(a: float, b: float, logit_x: float) -> Tails:
    mirrored = logit_x > math.log((a + 1.0) / (b + 1.0))
    if mirrored:
        a, b, logit_x = b, a, -logit_x
    log_x, log_rest = -log_sum(0.0, -logit_x), -log_sum(0.0, logit_x)
    x = math.exp(log_x)
    c, d = 1.0, 1.0 / (1.0 - (a + b) * x / (a + 1.0))
    total = d
    for m in range(1, _MOST_TERMS):
        c, d = _lentz(m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m)), 1.0, c, d)
        total *= c * d
        c, d = _lentz(-(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1)), 1.0, c, d)
        total *= c * d
        if not abs(c * d - 1.0) > 1e-15:
            break
    near = a * log_x + b * log_rest - log_beta(a, b) + math.log(total / a)
    return (log_complement(near), near) if mirrored else (near, log_complement(near))
