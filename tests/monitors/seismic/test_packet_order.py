import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fieldcast.stream.model.observations import Outcome, Waveform
from fieldcast.stream.monitors.seismic.packet_order import ChannelSequence

T0 = 1.7e9
RECORD = np.random.default_rng(0).normal(size=3000)


def packet(first, stop, time=None, rate=100.0):
    time = first / rate if time is None else time
    return Waveform("A", "HNE", T0 + time, rate, "m/s2", RECORD[first:stop])


def released(sequence, packets):
    return [run for one in packets for run in sequence.put(one)[1]]


@given(st.integers(0, 10**6))
def test_repeated_overlapping_and_shuffled_packets_give_the_record_once(seed):
    rng = np.random.default_rng(seed)
    cuts = np.unique([0, *rng.integers(1, 3000, 40), 3000])
    spans = [(max(a - rng.choice([0, 1, 3, 60]), 0), b) for a, b in itertools.pairwise(cuts)]
    later = sorted(spans[1:] + spans[::3], key=lambda span: span[0] + rng.uniform(0, 400))
    sequence = ChannelSequence(10)
    runs = released(sequence, [packet(*span) for span in [spans[0], *later]])
    np.testing.assert_array_equal(np.concatenate([run.waveform.samples for run in runs]), RECORD)
    assert [run.gap_s for run in runs] == [math.inf] + [0] * (len(runs) - 1)


def test_a_gap_is_given_up_at_the_horizon_and_its_packet_is_then_late():
    sequence = ChannelSequence(2)
    assert len(released(sequence, [packet(0, 100), packet(200, 300), packet(300, 400)])) == 1
    assert sequence.put(packet(200, 300))[0] == Outcome.DUPLICATE
    assert [run.gap_s for run in sequence.put(packet(400, 500))[1]] == pytest.approx([1, 0, 0])
    assert sequence.put(packet(100, 200)) == (Outcome.LATE, [])
    assert sequence.put(packet(200, 300)) == (Outcome.DUPLICATE, [])


@pytest.mark.parametrize(("true_rate", "error"), [(104, 0.04), (96, -0.04), (100.3, 0)])
def test_a_rate_off_its_label_is_measured_and_loses_no_sample(true_rate, error):
    sequence = ChannelSequence(10)
    runs = released(sequence, [packet(i, i + 100, i / true_rate) for i in range(0, 3000, 100)])
    assert sum(len(run.waveform.samples) for run in runs) == 3000
    assert not any(run.gap_s for run in runs[1:])
    assert sequence.rate_error == pytest.approx(error, abs=1e-3)


def test_held_packets_survive_a_restart():
    first, second = ChannelSequence(10), ChannelSequence(10)
    released(first, [packet(0, 100), packet(200, 300)])
    second.restore(first.save())
    runs = released(second, [packet(97, 200)])
    np.testing.assert_array_equal(
        np.hstack([run.waveform.samples for run in runs]), RECORD[100:300]
    )
