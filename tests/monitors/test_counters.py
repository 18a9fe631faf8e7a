from itertools import accumulate

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import CounterReading, GaugeReading, Outcome
from fieldcast.stream.monitors.counters import Counters

START = 1_790_000_400.0


class Ledger:
    """Keeps what a monitor would: the last reading given for each time."""

    def __init__(self, wrap=None):
        self.counters, self.wrap = Counters(), wrap
        self.readings, self.given, self.flags = {}, [], []

    def update(self, seconds, total):
        outcome, found = self.counters.update(
            CounterReading("g", START + seconds, total, self.wrap)
        )
        self.given += found
        self.readings |= {each.time - START: (each.rain_mm, each.interval_s) for each in found}
        self.flags += self.counters.flags.changes()
        return outcome

    def feed(self, totals, step=300):
        for index, total in enumerate(totals):
            self.update(index * step, total)
        return self

    @property
    def rain(self):
        return round(sum(rain for rain, _ in self.readings.values()), 4)


@pytest.mark.parametrize("step", [0.01, 1, 16, 60, 300, 600, 3600])
@pytest.mark.parametrize(
    ("totals", "rain", "flags"),
    [
        ([212.4, 212.6, 0.0, 0.4], 0.6, 0),
        ([61.0, 20.2, 61.0], 0, 1),
        ([40.2, 51230.6, 40.4], 0.2, 1),
        ([61.0, 0.0, 61.2], 0.2, 1),
        ([61.0, 20.2, 20.2, 61.0], 0, 1),
        ([40.2, 53.0, 40.4], 0.2, 1),
        ([40.2, 900.0, 7000.0, 40.6], 0.4, 1),
        ([61.0, 60.99, 61.2], 0.2, 0),
        ([0.0, 14.0, 1.8], 15.8, 0),
    ],
    ids=[
        *("new battery", "one bad packet", "one huge packet", "one zero", "a bad packet twice"),
        *("a flipped bit", "two huge packets", "rounding", "midnight in a storm"),
    ],
)
def test_resets_and_bad_packets_at_any_pace(totals, rain, flags, step):
    ledger = Ledger().feed(totals, step)
    assert ledger.rain == rain
    assert [flag.raised for flag in ledger.flags] == [True, False] * flags


def test_a_bad_packet_is_never_given_out_as_rain_even_for_a_moment():
    for totals in ([61.0, 20.2, 61.0], [40.2, 51230.6, 40.2]):
        assert {each.rain_mm for each in Ledger().feed(totals).given} == {0}


@pytest.mark.parametrize("tip_mm", [0.1, 0.2, 0.5, 1])
def test_tips_wrap_round(tip_mm):
    ledger = Ledger(256 * tip_mm).feed([tips * tip_mm for tips in (254, 255, 1)])
    assert ledger.rain == pytest.approx(3 * tip_mm)


def test_a_new_battery_far_from_the_wrap_is_no_wrap():
    assert Ledger(51.2).feed([20.0, 0.0, 0.2]).rain == 0.2


def test_a_total_past_the_wrap_is_refused():
    with pytest.raises(BadInput, match="past the wrap"):
        Ledger(51.2).update(0, 60)


def test_a_daily_counter_gives_the_rain_after_midnight_at_once():
    assert Ledger().feed([14.0, 1.8], 600).given == [GaugeReading("g", START + 600, 1.8, 600)]


def test_a_cloudburst_is_given_at_once_and_kept_through_midnight():
    ledger = Ledger().feed([50, 65])
    assert ledger.rain == 15
    assert ledger.feed([50, 65, 80, 14, 27]).rain == 57


def test_a_day_that_catches_up_with_the_last_is_not_a_return_to_it():
    assert Ledger().feed([14, 0, 3, 7, 15, 16]).rain == 16


@pytest.mark.parametrize("level", [20.2, 5000.0])
def test_another_gauge_starts_afresh_and_the_step_is_unknown(level):
    ledger = Ledger().feed([61.0, level, level + 0.2, level + 0.6])
    assert ledger.readings == {600: (0.2, 300), 900: (0.4, 300)}
    assert [flag.raised for flag in ledger.flags] == [True, False]


def test_a_bad_first_packet_costs_only_itself():
    assert Ledger().feed([51230.6, 40.2, 40.4, 40.8]).rain == 0.6


def test_the_same_reading_is_counted_once_stamped_or_not():
    ledger = Ledger().feed([10.0, 10.4])
    assert ledger.update(300, 10.4) is Outcome.DUPLICATE
    assert ledger.update(420, 10.4) is Outcome.ACCEPTED
    assert ledger.rain == 0.4


def test_a_correction_moves_rain_between_its_two_intervals():
    ledger = Ledger().feed([10.0, 10.2, 11.0, 11.0])
    ledger.update(300, 10.8)
    assert [(each.time - START, each.rain_mm) for each in ledger.given[3:]] == [
        (300, 0.8),
        (600, 0.2),
    ]


def test_a_reading_past_the_horizon_is_late():
    ledger = Ledger().feed([10.0] * 30)
    assert ledger.update(150, 10.0) is Outcome.LATE


SHOWERS = st.lists(st.sampled_from([0, 0, 0.2, 0.4, 1.2, 5.0]), min_size=3, max_size=20)


@given(SHOWERS, st.data())
def test_any_order_and_one_wild_packet_give_the_same_readings(rain, data):
    totals = [round(total, 1) for total in accumulate(rain, initial=100)]
    totals[data.draw(st.integers(1, len(rain) - 1))] = data.draw(st.sampled_from([0, 33.3, 9e4]))
    shuffled = Ledger()
    for index in data.draw(st.permutations(range(len(totals)))):
        shuffled.update(300 * index, totals[index])
    assert shuffled.readings == Ledger().feed(totals).readings
    assert shuffled.rain == pytest.approx(sum(rain))


def test_a_gauge_that_reports_every_few_seconds_gives_whole_minutes():
    ledger = Ledger().feed([0.2 * (index // 40) for index in range(721)], step=2.5)
    times, intervals = sorted(ledger.readings), [each.interval_s for each in ledger.given]
    assert ledger.rain == 3.6
    assert set(intervals) == {55, 60}
    assert times == list(range(0, 1800, 55))
    assert len(ledger.given) <= len(times) + 18


@given(st.lists(st.sampled_from([0, 0.2, 5, 5.2, 40, 9e3]), max_size=45), st.integers(0, 45))
def test_a_restored_counter_goes_on_as_an_undisturbed_one(totals, cut):
    ledger = Ledger()
    for index, total in enumerate(totals):
        if index == cut:
            state = msgpack.unpackb(msgpack.packb(ledger.counters.save()))
            ledger.counters = Counters()
            ledger.counters.restore(state)
        ledger.update(300 * index, total)
    assert ledger.given == Ledger().feed(totals).given
    assert all(0 <= each.rain_mm < 100 for each in ledger.given)


def test_a_week_of_daily_totals_is_all_counted_in_level_memory():
    ledger = Ledger().feed([round(0.2 * (index % 144), 1) for index in range(7 * 144)], step=600)
    assert ledger.rain == pytest.approx(7 * 143 * 0.2)
    assert len(ledger.counters.save()["stations"]["g"]["times"]) <= 15


@pytest.mark.parametrize("step", [60, 300, 3600])
@pytest.mark.parametrize("away", [3, 54, 200])
@pytest.mark.parametrize(("old", "code"), [(25, 0), (4, 0), (212.4, 0), (25, 6553.5)])
def test_a_return_to_the_old_total_adds_nothing_however_long_it_was_away(old, code, away, step):
    ledger = Ledger().feed([old] * 3 + [code] * away + [old] * 40 + [old + 0.2], step)
    assert ledger.rain == 0.2
    assert max(each.rain_mm for each in ledger.given) == 0.2
    assert {flag.raised for flag in ledger.flags} == {True, False}


@pytest.mark.parametrize("step", [300, 3600])
@pytest.mark.parametrize("away", [3, 40])
def test_a_return_a_little_higher_adds_the_rain_that_fell_meanwhile(away, step):
    assert Ledger().feed([25] * 3 + [0] * away + [27] * 40, step).rain == pytest.approx(2, abs=1e-3)


def test_the_old_total_is_remembered_across_a_restart():
    ledger = Ledger().feed([25] * 3 + [0] * 60)
    state = msgpack.unpackb(msgpack.packb(ledger.counters.save()))
    ledger.counters = Counters()
    ledger.counters.restore(state)
    ledger.update(63 * 300, 25)
    assert ledger.rain == 0


@pytest.mark.parametrize("dry", [3, 200])
@pytest.mark.parametrize("storm", [[10, 20, 30], [11, 22, 25], [3, 10, 12], [18, 19]])
def test_a_storm_after_a_true_reset_counts_though_it_meets_the_old_total(storm, dry):
    assert Ledger().feed([10] * 3 + [0] * dry + storm + storm[-1:] * 40).rain == storm[-1]
