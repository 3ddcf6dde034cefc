"""The exact lower tail of a sum of hypergeometric variables, from 1 to 1e15 pulses.

Given its margins, a block's number of coincidences is hypergeometric if the two sides click
independently. Such a variable is a sum of independent Bernoulli variables (its generating
polynomial has real roots), and so is the sum S over blocks. That licenses the bounds used here.

The tail itself is a Fourier sum. Tilting every block by exp(θ·x) moves the mean of S to the
observed value, so that a tail of 1e-200 is as accurate as one of 0.1, and about 40 frequencies
suffice whatever the number of blocks.
"""

import math

import numpy as np

from reconstruction.base.arrays import Booleans, Floats, Integers
from reconstruction.base.compiling import inlined, kernel, loop

SMALLEST_P = 1e-300
_REACH = 13  # standard deviations that hold all but 1e-30 of a distribution
_ANY = 1e30
_BERRY_ESSEEN = 0.7975  # van Beek's constant for independent terms
_NEARLY_NORMAL = 100  # a variance, beyond which the skewness is below 0.1
_LOG_BETS = -5.0 / 2.5 ** np.arange(12)  # ln ψ, for shortfalls from 99% down to 0.02%


@inlined
def _moments(pulses: int, a: int, b: int) -> tuple[float, float]:
    if pulses < 2:
        return float(a * b), 0.0
    mean = a * (b / pulses)
    return mean, mean * ((pulses - a) / pulses) * ((pulses - b) / (pulses - 1))


@loop
def _total_moments(blocks: Integers) -> tuple[float, float]:
    mean = variance = 0.0
    for i in range(len(blocks)):
        one_mean, one_variance = _moments(blocks[i, 0], blocks[i, 1], blocks[i, 2])
        mean += blocks[i, 3] * one_mean
        variance += blocks[i, 3] * one_variance
    return mean, variance


@inlined
def _bernstein(deficit: float, variance: float) -> float:
    """An upper bound on P(S ≤ mean − deficit)."""
    return math.exp(-(deficit**2) / (2 * (variance + deficit / 3))) if deficit > 0 else 1.0


@kernel
def _log_chances(
    blocks: Integers, deficit: float, per_variance: float
) -> tuple[Floats, Integers, Integers]:
    """Each block's unnormalised log-chances end to end, where they start, and their first x.

    A tilt may lower a block's mean by the `deficit`, but by no more than so much `per_variance`.
    """
    starts, lowest = np.zeros(len(blocks) + 1, np.int64), np.empty(len(blocks), np.int64)
    for i in range(len(blocks)):
        pulses, a, b = blocks[i, 0], blocks[i, 1], blocks[i, 2]
        mean, variance = _moments(pulses, a, b)
        reach = _REACH * math.sqrt(variance) + 40
        lowest[i] = max(
            0, a + b - pulses, int(mean - min(max(deficit, 0), per_variance * variance) - reach)
        )
        starts[i + 1] = starts[i] + min(a, b, int(mean + reach)) - lowest[i] + 1
    logs = np.zeros(starts[-1])
    for i in range(len(blocks)):
        pulses, a, b = blocks[i, 0], blocks[i, 1], blocks[i, 2]
        for j in range(starts[i] + 1, starts[i + 1]):
            x = lowest[i] + j - starts[i]
            ratio = (a - x + 1) / x * ((b - x + 1) / (pulses - a - b + x))
            logs[j] = logs[j - 1] + math.log(ratio)
    return logs, starts, lowest


@loop
def _tilt(
    logs: Floats, starts: Integers, repeats: Integers, theta: float, chances: Floats
) -> tuple[float, float, float]:
    """Fill in the tilted chances. Returns their summed log-normaliser, and the moments of S."""
    normaliser = mean = variance = 0.0
    for i in range(len(repeats)):
        first, size = starts[i], starts[i + 1] - starts[i]
        mode = 0
        for x in range(size):
            if logs[first + x] + theta * x > logs[first + mode] + theta * mode:
                mode = x
        rest = shift = square = 0.0
        for x in range(size):
            chance = math.exp(logs[first + x] - logs[first + mode] + theta * (x - mode))
            chances[first + x] = chance
            rest += chance * (x != mode)
            shift += chance * (x - mode)
            square += chance * (x - mode) ** 2
        for x in range(size):
            chances[first + x] /= 1 + rest
        normaliser += repeats[i] * (logs[first + mode] + theta * mode + math.log1p(rest))
        mean += repeats[i] * (mode + shift / (1 + rest))
        variance += repeats[i] * (square / (1 + rest) - (shift / (1 + rest)) ** 2)
    return normaliser, mean, variance


@loop
def _characteristic(chances: Floats, starts: Integers, repeats: Integers, omega: float) -> complex:
    """E exp(iωS), with each block counted from its first x."""
    turn, log_size, phase = complex(math.cos(omega), math.sin(omega)), 0.0, 0.0
    for i in range(len(repeats)):
        value = 0j
        for j in range(starts[i + 1] - 1, starts[i] - 1, -1):
            value = value * turn + chances[j]
        log_size += repeats[i] * math.log(max(value.real**2 + value.imag**2, 1e-300)) / 2
        phase += repeats[i] * math.atan2(value.imag, value.real)
    return math.exp(log_size) * complex(math.cos(phase), math.sin(phase))


@kernel
def _lower_tail(blocks: Integers, both: int) -> float:
    mean, variance = _total_moments(blocks)
    if variance == 0 or _bernstein(both - mean, variance) < 1e-17:
        return 1.0
    if _bernstein(mean - both, variance) < SMALLEST_P:
        return SMALLEST_P
    share = max(mean - both, 0) / variance  # a tilt changes no variance by more than exp(|θ|)
    logs, starts, lowest = _log_chances(blocks, mean - both, 4 * share if share < 0.5 else _ANY)
    repeats, chances, observed, theta = blocks[:, 3], np.empty(len(logs)), both, 0.0
    for i in range(len(blocks)):
        observed -= lowest[i] * repeats[i]
    untilted, mean, variance = _tilt(logs, starts, repeats, theta, chances)
    if len(blocks) == 1 and repeats[0] == 1:
        total = 0.0
        for chance in chances[: observed + 1]:
            total += chance
        return min(max(total, SMALLEST_P), 1.0)

    normaliser, target = untilted, max(observed, 0.5)
    for _ in range(200):  # any θ ≤ 0 gives the exact tail; a good one keeps its digits
        if abs(mean - target) < 0.3 * math.sqrt(variance) or (theta == 0 and mean < target):
            break
        theta = min(theta + min(max((target - mean) / variance, -1), 1), 0)
        normaliser, mean, variance = _tilt(logs, starts, repeats, theta, chances)

    # The tail is Σ_d exp(θd) P_θ(S = observed − d) over d < depth, and a geometric series in d.
    depth = int(_REACH * math.sqrt(variance) + max(observed - mean, 0)) + 25
    length, total = 2 * depth + 1, 0.0
    for frequency in range(depth + 1):
        omega = 2 * math.pi * frequency / length
        wave = _characteristic(chances, starts, repeats, omega)
        if abs(wave) < 1e-15:  # it only falls from here on
            break
        step = complex(theta, omega)
        series = (1 - np.exp(step * depth)) / (1 - np.exp(step)) if step != 0 else complex(depth)
        total += (wave * series * np.exp(-1j * omega * observed)).real * (2 if frequency else 1)
    weight = math.exp(normaliser - untilted - theta * observed)
    return min(max(weight * total / length, SMALLEST_P), 1.0)


@kernel
def _tail_is_within(blocks: Integers, both: int, alpha: float) -> bool:
    mean, variance = _total_moments(blocks)
    if both >= mean or variance == 0:  # the median lies within one of the mean
        return False
    if _bernstein(mean - both, variance) <= alpha:
        return True
    normal = math.erfc((mean - both) / math.sqrt(2 * variance)) / 2
    if abs(normal - alpha) > _BERRY_ESSEEN / math.sqrt(variance):
        return normal < alpha
    if variance > _NEARLY_NORMAL and normal > 100 * alpha > 1e-4:  # no skew makes up for so much
        return False
    if mean < 1 and 1 - mean > alpha:  # Markov's inequality for P(S = 0)
        return False
    return _lower_tail(blocks, both) <= alpha


@kernel
def tables_are_within(tables: Integers, alpha: float) -> Booleans:
    """`tail_is_within` for rows of (neither, only A, only B, both)."""
    within, block = np.empty(len(tables), np.bool_), np.ones((1, 4), np.int64)
    for i, (neither, only_a, only_b, both) in enumerate(tables):
        block[0, 0] = neither + only_a + only_b + both
        block[0, 1], block[0, 2] = only_a + both, only_b + both
        within[i] = _tail_is_within(block, both, alpha)
    return within


@kernel
def best_questions(
    blocks: Integers, first_blocks: Integers, weights: Floats, least: Floats, best: Integers
) -> None:
    """Find each run's least p-value over its weight, and that question, if it is below `least`.

    The arrays have a row for each run. A question's `blocks` are (pulses, a, b, both).
    """
    for run in range(len(blocks)):
        for question, weight in enumerate(weights[run]):
            own = blocks[run, first_blocks[question] : first_blocks[question + 1]].copy()
            both = own[:, 3].sum()
            own[:, 3] = 1
            if weight and _tail_is_within(own, both, least[run] * weight):
                p_value = _lower_tail(own, both)
                p_value = p_value / weight if p_value > SMALLEST_P else SMALLEST_P
                if p_value < least[run]:
                    least[run], best[run] = p_value, question


def _writable(blocks: Integers) -> Integers:
    """Numba would compile the kernels a second time for an array that is frozen."""
    return np.array(blocks, np.int64, order="C")


def total_moments(blocks: Integers) -> tuple[float, float]:
    """Mean and variance of S, for rows of (pulses, a, b, number of such blocks)."""
    mean, variance = _total_moments(_writable(blocks))
    return mean, variance


def lower_tail(blocks: Integers, both: int) -> float:
    """P(S ≤ both), for such rows."""
    return float(_lower_tail(_writable(blocks), int(both)))


def tail_is_within(blocks: Integers, both: int, alpha: float) -> bool:
    """Whether `lower_tail` ≤ alpha < 1/2. Bounds settle nearly every case at once."""
    return bool(_tail_is_within(_writable(blocks), int(both), float(alpha)))


def _log_mean(logs: Floats) -> float:
    return float(logs.max() + np.log(np.exp(logs - logs.max()).mean()))


def log_e_value(blocks: Integers, both: int) -> float:
    """ln of an e-value for rows of whole blocks, which holds whenever the run is stopped.

    For ψ < 1, each block's ψ^x / E[ψ^X] has a mean of at most 1 under classical light. So their
    product, averaged over some fixed ψ, ever passes 1/p with a chance of at most p (Ville).
    """
    run = _Tilted(blocks, _ANY)
    bets = [theta * (both - run.lowest) - run.log_normaliser(theta) for theta in _LOG_BETS]
    return _log_mean(np.array(bets) + run.log_normaliser(0.0))


def least_log_e_value(mean: float, variance: float, both: int) -> float:
    """A lower bound on that, for blocks too large to tilt: Poisson's or Bennett's bound on E[ψ^X]."""
    poisson = mean * np.expm1(_LOG_BETS)
    bennett = mean * _LOG_BETS + variance * (np.expm1(-_LOG_BETS) + _LOG_BETS)
    return _log_mean(both * _LOG_BETS - np.minimum(poisson, bennett))


class _Tilted:
    """The distribution of S in one run, tilted by exp(θ·S)."""

    def __init__(self, blocks: Integers, deficit: float) -> None:
        self._logs, self._starts, lowest = _log_chances(_writable(blocks), float(deficit), _ANY)
        self._repeats, self._chances = _writable(blocks)[:, 3], np.empty_like(self._logs)
        self.lowest = int(lowest @ self._repeats)

    def log_normaliser(self, theta: float) -> float:
        """ln E exp(θ·(S − lowest)), up to one constant."""
        sums = self._starts, self._repeats, theta, self._chances
        return float(_tilt(self._logs, *sums)[0])

    def mean(self, theta: float) -> float:
        return self.lowest + _tilt(self._logs, self._starts, self._repeats, theta, self._chances)[1]

    def log_chances(self, theta: float, values: Integers) -> Floats:
        """ln P(S = value), untilted and up to one constant. It is accurate near the tilted mean."""
        sums = self._chances, self._starts, self._repeats
        normaliser, mean, variance = _tilt(self._logs, self._starts, self._repeats, theta, sums[0])
        reach = int(_REACH * math.sqrt(variance)) + 40
        waves = np.zeros(reach + 1, complex)
        for frequency in range(reach + 1):
            waves[frequency] = _characteristic(*sums, -math.pi * frequency / reach)
            if abs(waves[frequency]) < 1e-13:
                break
        steps = values - self.lowest
        chances = np.fft.irfft(waves)[steps % (2 * reach)] * (np.abs(steps - mean) < reach)
        logs = np.log(np.where(chances > 1e-12, chances, np.nan))
        return np.nan_to_num(logs - theta * steps + normaliser, nan=-np.inf)


def zelen_p_value(blocks: Integers, both: int, control: Integers, control_both: int) -> float:
    """Zelen's exact test that a run's odds ratio is no lower than a control's.

    With t = both + control_both, it is P(S ≤ both | S + S_control = t). The tail and the whole are
    each summed under the tilt that centres them, which keeps the digits of a small p-value.
    """
    from scipy.optimize import brentq
    from scipy.special import logsumexp

    (mean, variance), (own_mean, own_variance) = total_moments(blocks), total_moments(control)
    if both >= mean or not own_variance:
        return 1.0
    control_both = min(control_both, int(own_mean + 4 * math.sqrt(own_variance)) + 1)
    total, ratio = both + control_both, min(both / mean, control_both / own_mean)
    runs = _Tilted(blocks, mean * (1 - ratio)), _Tilted(control, own_mean * (1 - ratio))

    def centring(target: float, *own: _Tilted) -> float:
        def miss(theta: float) -> float:
            return sum(run.mean(theta) for run in own) - target

        return (
            -40.0 if miss(-40) >= 0 else 40.0 if miss(40) <= 0 else brentq(miss, -40, 40, xtol=1e-9)
        )

    def log_sum(thetas: tuple[float, float], low: float, high: float) -> float:
        values = np.arange(max(int(low), 0), min(int(high), total) + 1)
        logs = runs[0].log_chances(thetas[0], values) + runs[1].log_chances(
            thetas[1], total - values
        )
        return float(logsumexp(logs))

    reach, pooled = _REACH * math.sqrt(variance) + 40, centring(total + 0.5, *runs)
    centre = runs[0].mean(pooled)
    apart = centring(both + 0.5, runs[0]), centring(control_both + 0.5, runs[1])
    tail = log_sum(apart if both < centre else (pooled, pooled), min(both, centre) - reach, both)
    whole = log_sum((pooled, pooled), centre - reach, centre + reach)
    return max(math.exp(min(tail - whole, 0)), SMALLEST_P)
