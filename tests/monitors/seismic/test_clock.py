import itertools

import numpy as np
import pytest

from fieldcast.stream.monitors.seismic.clock import SeismicClock
from fieldcast.stream.monitors.shaking.ticks import Ticks


def ticks(packets, channels):
    """(time, clock errors) at each tick."""
    clock, seen = Ticks(SeismicClock(30)), []
    for channel in range(channels):
        clock.add(str(channel), "z")
    for channel, start, end in packets:
        if clock.overdue(start, end):
            errors = clock.tick()
            seen.append((clock.time, errors))
        if clock.update(channel, start, end):
            errors = clock.tick()
            seen.append((clock.time, errors))
    return seen


def seconds(span, offsets):
    return [(c, t + offset, t + offset + 1) for t in span for c, offset in enumerate(offsets)]


def test_aligned_packets_tick_as_soon_as_each_second_is_complete():
    assert [time for time, _ in ticks(seconds(range(20), [0] * 5), 5)] == list(range(1, 21))


def test_records_of_any_length_tick_about_once_a_second():
    rng = np.random.default_rng(0)
    edges = np.cumsum(rng.uniform(1, 7, (60, 40)), axis=1)
    packets = [(c, a, b) for c, row in enumerate(edges) for a, b in itertools.pairwise(row)]
    times = np.array([time for time, _ in ticks(sorted(packets, key=lambda p: p[2]), 60)])
    assert np.diff(times[(times > 20) & (times < 100)]).mean() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("error", [240, -240])
@pytest.mark.parametrize("wrong", [0, 3])
def test_a_wrong_clock_is_named_and_does_not_move_the_time(wrong, error):
    offsets = [error * (channel == wrong) for channel in range(5)]
    time, errors = ticks(seconds(range(20), offsets), 5)[-1]
    assert time == 20
    np.testing.assert_allclose(errors, offsets, atol=1)


def test_time_goes_on_when_most_channels_die():
    times = [t for t, _ in ticks(seconds(range(9), [0] * 9) + seconds(range(9, 30), [0] * 2), 9)]
    assert times == list(range(1, 31))


def test_time_follows_the_few_channels_that_return_after_an_outage():
    packets = seconds(range(9), [0] * 9) + seconds(range(4000, 4060), [0] * 3)
    assert ticks(packets, 9)[-1][0] == 4060


def test_one_channels_backlog_does_not_turn_time_back():
    backlog = [(4, t, t + 1) for t in range(300)]
    packets = seconds(range(500, 510), [0] * 4) + backlog + seconds(range(510, 515), [0] * 4)
    times = [time for time, _ in ticks(packets, 5)]
    assert times == sorted(times)
    assert times[-1] == 515
