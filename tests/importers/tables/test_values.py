"""Units, decimal marks and dates: read from what the table shows, or asked for."""

from datetime import UTC, datetime

import pytest

from tests.importers.tables.samples import events, times, warned


def table(*rows, header="client,start,latency_ms,timed_out"):
    return "\n".join([header, *rows, ""])


def starting(*starts):
    return table(*(f'a,"{start}",10,false' for start in starts))


@pytest.mark.parametrize(
    "starts",
    [
        ("2024-01-31T23:59:58", "2024-02-01 00:00:00.5"),
        ("2024-01-31T23:59:58Z", "2024-02-01T05:30:00.500+05:30"),
        ("2024-01-31 18:59:58 -0500 EST", "2024-02-01 00:00:00.5 UTC"),
        ("2024-01-31 23:59:58,000", "2024-02-01 00:00:00,500"),
        ("2024/01/31 23:59:58", "2024/2/1 0:00:00.5"),
        ("31/01/2024 23:59:58", "01/02/2024 00:00:00.5"),
        ("1/31/2024 11:59:58 PM", "2/1/2024 12:00:00.5\u202fAM"),
        ("31.01.24 23:59:58", "01.02.24 00:00:00.5"),
        ("31 Jan 2024 23:59:58", "1 February 2024 00:00:00.5"),
        ("Wed, 31 Jan 2024 23:59:58 GMT", "Thu, 01 Feb 2024 00:00:00.5 GMT"),
        ("[31/Jan/2024:23:59:58 +0000]", "[01/Feb/2024:01:00:00.5 +0100]"),
        ("Jan 31, 2024 @ 23:59:58.000", "Feb 1, 2024 @ 00:00:00.500"),
        ("20240131T235958Z", "20240201T000000.5Z"),
    ],
)
def test_date_spellings(read, starts):
    trace = read(starting(*starts))
    assert times(trace, "tx") == [0, 2.5]
    assert trace.origin == datetime(2024, 1, 31, 23, 59, 58, tzinfo=UTC).timestamp()


def test_day_or_month_first(read, refusal):
    content = starting("01/02/2024 10:00:00", "01/03/2024 10:00:00")
    assert "line 2, column 'start': '01/02/2024 10:00:00' may have the day or" in refusal(content)
    assert times(read(content, date_order="mdy"), "tx") == [0, 86400]
    assert times(read(content, date_order="dmy"), "tx") == [0, 29 * 86400]
    one_day = read(starting("01/02/2024 10:00:00", "01/02/2024 10:00:01"))
    assert times(one_day, "tx") == [0, 1]
    assert warned(one_day, "--date-order")


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ("2024-02-30 10:00:00", "not a date and time that exists"),
        ("9999-01-01 10:00:00", "no date from 1900 to 2199"),
        ("2024-01-31 10:00:01Z", "time zone"),
        ("2024-01-31 10:00:01 CET", "time zone"),
        ("yesterday", "known spelling"),
    ],
)
def test_bad_dates(refusal, second, cause):
    message = refusal(starting("2024-01-31 10:00:00", second))
    assert f"line 3, column 'start': '{second}'" in message
    assert cause in message


def test_times_of_day(read, refusal):
    assert times(read(starting("01:00:00.25", "01:01:00")), "tx") == [3600.25, 3660]
    assert "crosses midnight" in refusal(starting("23:59:59", "00:00:01"))
    spans = table("a,1,0 days 00:00:00.250000,false", header="client,start_s,latency,timed_out")
    assert times(read(spans), "ack") == [1.25]


def test_epoch_milliseconds_are_asked_about(read, refusal):
    content = starting(1706745598000, 1706745600500)
    assert "'1706745598000' is too large a time; it looks like ms since 1970" in refusal(content)
    assert "--time-unit ms" in refusal(content)
    assert times(read(content, time_unit="ms"), "ack") == [0.01, 2.51]


def test_epoch_nanoseconds_keep_their_last_digit(read):
    assert times(read(starting(1706745598000000001, 1706745598000000008), time_unit="ns"), "tx") == [0, 7e-9]


def test_one_time_unit_is_not_forced_on_two_scales(read, refusal):
    content = table("a,1706745598.5,250,false", header="client,start,latency,timed_out")
    assert "--column latency=latency:ms" in refusal(content)
    assert "--column start=start:s" in refusal(content, time_unit="ms")
    for options in (
        {"columns": {"latency": "latency:ms"}},
        {"columns": {"start": "start:s"}, "time_unit": "ms"},
    ):
        assert times(read(content, **options), "ack") == [1706745598.75]


def test_a_latency_with_no_unit(read, refusal):
    content = table("a,2024-01-31 10:00:00.5,35,false", header="client,start,latency,timed_out")
    assert "line 2, column 'latency': '35' has no unit" in refusal(content)
    assert times(read(content, time_unit="ms"), "ack") == [0.035]
    plausible = read(content.replace("35", "0.035"))
    assert times(plausible, "ack") == [0.035]
    assert warned(plausible, "line 2", "'0.035'", "read as seconds", "--time-unit")


def test_a_header_unit_beats_the_time_unit(read):
    assert times(read(table("a,2,500,false"), time_unit="min"), "ack") == [120.5]


def test_a_number_without_the_unit_of_its_neighbours(refusal):
    content = table("a,1,12ms,false", "a,2,15,false", header="client,start_s,latency,timed_out")
    assert "line 3, column 'latency': '15' has no unit" in refusal(content)


@pytest.mark.parametrize("number", ["1,234", "1.234"])
def test_decimal_or_thousands(read, refusal, number):
    content = f"client;start_s;latency_ms;timed_out\na;0;{number};no\na;5;7;no\n"
    assert f"'{number}' may have a decimal mark or a thousands separator" in refusal(content)
    mark, other = (",", ".") if "," in number else (".", ",")
    assert times(read(content, decimal=mark), "ack")[0] == 0.001234
    assert times(read(content, decimal=other), "ack")[0] == 1.234
    assert times(read(content.replace("a;5", f"a;5{other}5")), "ack")[0] == 1.234


@pytest.mark.parametrize("cell", ["about 12", "12 apples", "#DIV/0!", "1.2.3", "1 2", "0x10", "inf", "1e999"])
def test_what_is_not_a_latency(refusal, cell):
    assert f"line 3, column 'latency_ms': '{cell}'" in refusal(table("a,1,2.5,false", f"a,2,{cell},false"))


def test_a_timer_value_is_in_the_unit_that_fits_the_times(read):
    for value in (200, 0.2):
        content = f"time,event,node,seq,value\n0,capacity,,,5000\n1000,tx,a,1,\n1200,timeout,a,1,{value}\n"
        found = events(read(content, time_unit="ms"))
        assert (found[0], found[2]) == ((0, "capacity", None, None, 5000), (1.2, "timeout", "a", 1, 0.2))


def test_starts_in_whole_seconds_are_called_coarse(read):
    assert warned(read(starting("2024-01-31 10:00", "2024-01-31 10:00")), "too coarse")
