"""Late cross-talk, a sag, the jitter's tail, the tagger's dead time, and the layout for them."""

import numpy as np
import pytest
from scipy import stats

from reconstruction import judge
from simulator import simulate

from helpers import FIVE_SIGMA, assert_share, counted, two_bins
from oracles import SIGMA

PERIOD_PS = 500_000
ONE_PHOTON = {"state": "fock", "photons": 1, "pulse_width_ps": 0}


def times_by_channel(setup, pulses):
    tags = simulate(setup, pulses, seed=1).collect()
    return [tags.times_ps[tags.channels == channel] for channel in (1, 2)]


@pytest.mark.parametrize("delay_ns", [104, 1204])
def test_late_crosstalk_comes_after_its_delay_and_causes_none(delay_ns):
    keys = {"splitters": [1], "crosstalk_probability": 0.3, "crosstalk_delay_ns": [delay_ns, 7]}
    sent, echoes = times_by_channel(two_bins(**ONE_PHOTON, **keys), 1e5)
    assert len(sent) == 1e5 and np.isin(echoes - 1000 * delay_ns, sent).all()
    assert_share(len(echoes), 1e5, 0.3, resolves=0.03)


@pytest.mark.parametrize(("dead_ns", "needs_silence"), [(50, False), (150, True)])
def test_late_crosstalk_needs_a_detector_that_is_alive_when_it_arrives(dead_ns, needs_silence):
    keys = {"crosstalk_probability": [0.5, 0], "crosstalk_delay_ns": 104, "dead_time_ns": dead_ns}
    _, times = times_by_channel(two_bins(mean_photons=2, pulse_width_ps=0, **keys), 2e5)
    silent = np.exp(-1)
    expected = 0.5 * (1 - silent) * (silent if needs_silence else 1)
    assert_share(np.sum(times % PERIOD_PS == 124_000), 2e5, expected, resolves=0.04)


@pytest.mark.parametrize("delay_ns", [1, 40])
def test_a_sag_dims_the_other_detector_and_fades(delay_ns):
    """Detector 2 expects one photon, or 1 − sag·exp(−t / 20 ns) of it after a click of detector 1."""
    keys = {"shared_sag": 0.6, "shared_sag_ns": 20, "fibre_delay_ns": [0, delay_ns]}
    setup = two_bins(mean_photons=2, pulse_width_ps=0, dead_time_ns=50, **keys)
    neither, only_first, only_second, both = counted(setup, 2e5).patterns
    dimmed = 1 - 0.6 * np.exp(-delay_ns / 20)
    assert_share(only_second, neither + only_second, 1 - np.exp(-1), resolves=0.02)
    assert_share(both, only_first + both, 1 - np.exp(-dimmed), resolves=0.02)


def test_a_stated_sag_withholds_the_verdict():
    verdicts = [judge(counted(two_bins(**ONE_PHOTON, shared_sag=sag), 1000)) for sag in (0, 0.1)]
    assert [verdict.result for verdict in verdicts] == ["nonclassical", "cannot tell"]
    assert "shared_sag" in verdicts[1].reason


def test_the_jitter_tail_is_an_exponential_on_top_of_the_gaussian():
    setup = two_bins(**ONE_PHOTON, jitter_ps=1500, jitter_tail_ps=[2000, 0])
    tailed, plain = (times % PERIOD_PS - 20_000 for times in times_by_channel(setup, 2e5))
    sigma = 1500 * SIGMA
    assert stats.kstest(tailed, stats.exponnorm(2000 / sigma, 0, sigma).cdf).pvalue > FIVE_SIGMA
    assert stats.kstest(plain, stats.norm(0, sigma).cdf).pvalue > FIVE_SIGMA


def test_the_taggers_dead_time_does_not_extend_and_is_not_shared():
    setup = two_bins(mean_photons=0, dark_rate_hz=1e6, tagger_dead_time_ns=800)
    for times in times_by_channel(setup, 1e6):
        expected = 5e5 / (1 + 0.8)
        assert abs(len(times) - expected) < 5 * expected**0.5
        assert np.diff(times).min() >= 800_000


def test_the_taggers_dead_time_acts_after_the_jitter():
    """Two photons come at once, and only the difference of their jitters can part them."""
    keys = {"photons": 2, "splitters": [1], "jitter_ps": 2000, "tagger_dead_time_ns": 1}
    times, _ = times_by_channel(two_bins(**ONE_PHOTON | keys), 1e5)
    assert_share(len(times) - 1e5, 1e5, 2 * stats.norm.sf(1000 / (2000 * SIGMA * 2**0.5)))


@pytest.mark.parametrize(("detector_ns", "tagger_ns"), [(0, 700), (400, 450), (700, 100)])
def test_guarded_pulses_find_detector_and_channel_alive(detector_ns, tagger_ns):
    """At 400 and 450 ns, a guard of the longer dead time alone would miss the hidden clicks."""
    keys = {"dead_time_ns": detector_ns, "tagger_dead_time_ns": tagger_ns, "dark_rate_hz": 1e6}
    setup = two_bins(**ONE_PHOTON, splitters=[1], **keys)
    times, _ = times_by_channel(setup, 1e5)
    arrivals = PERIOD_PS * np.arange(100_000) + 20_000
    guard_starts = arrivals - round(1000 * setup.layout.guard_ns)
    is_guarded = times.searchsorted(guard_starts) == times.searchsorted(arrivals)
    assert is_guarded.sum() > 1000 and np.isin(arrivals[is_guarded], times).all()


@pytest.mark.parametrize(
    "keys",
    [
        {"lifetime_ps": 9000},
        {"jitter_tail_ps": [7000, 9000]},
        {"crosstalk_probability": 0.5, "crosstalk_delay_ns": 104},
    ],
)
def test_the_spans_hold_what_comes_late_and_the_windows_stay(keys):
    setup = two_bins(**keys)
    assert setup.layout.bins == two_bins().layout.bins
    for span, times in zip(setup.layout.spans, times_by_channel(setup, 1e5), strict=True):
        offsets = times % PERIOD_PS
        assert span.start_ps <= offsets.min() and 60_000 < offsets.max() < span.stop_ps


def test_a_span_is_never_longer_than_a_period():
    setup = two_bins(lifetime_ps=1e6, crosstalk_probability=0.1, crosstalk_delay_ns=900)
    assert {span.stop_ps - span.start_ps for span in setup.layout.spans} == {PERIOD_PS}
    assert counted(setup, 1000).pulses == 1000
