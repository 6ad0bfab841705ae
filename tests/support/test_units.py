from analyzer.support.units import show_duration, show_frequency


def test_a_rate_has_no_exponent_and_a_slow_one_a_longer_period():
    assert [show_frequency(rate, "answers") for rate in (2283, 37.64, 0.5, 0.00803)] == [
        "2,280 answers a second",
        "37.6 answers a second",
        "30 answers a minute",
        "28.9 answers an hour",
    ]


def test_a_long_duration_is_in_minutes_or_hours():
    assert [*map(show_duration, (0.06, 900, 1500, 86_388))] == ["60 ms", "900 s", "25 min", "24 h"]
