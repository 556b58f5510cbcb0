from reservekit.live.measurement.fingerprints import SAMPLED_HASHES, fingerprints
from reservekit.logs.options import DailyLogOptions
from reservekit.logs.reader import read_log
from tests.support.live_logs import live_log


def by_day(frame, known=()):
    log = read_log(frame, DailyLogOptions(time_col="time", floor_col="floor")).log
    return fingerprints(log, known, log.calendar)


def test_a_day_has_one_fingerprint_whatever_comes_with_it():
    first, second = (live_log(0, auctions=500, day=day) for day in (0, 1))
    both = first.vstack(second).sample(fraction=1.0, shuffle=True, seed=0)
    alone = [by_day(day)[0] for day in (first, second)]
    assert list(by_day(both).values()) == alone
    assert alone[0].text != alone[1].text and len(alone[0].sampled) == SAMPLED_HASHES


def test_the_parts_of_a_day_merge_into_its_fingerprint():
    day = live_log(0, auctions=500)
    known = [*by_day(day)[0].sampled, 7]
    whole, *parts = (by_day(rows, known)[0] for rows in (day, day[:200], day[200:]))
    merged = whole.merge(parts)
    assert (merged.text, merged.sampled) == (whole.text, whole.sampled)
    assert merged.found == whole.found == set(known) - {7}
