"""Whose timer fired, how an attempt ended, and what is no request at all."""

import json
import random
import re

import pytest

import analyzer
from tests.importers.logs.writers import CALLS, EPOCH_MS, JMETER_HEADER, LOGS, RIGHT, date, summary
from tests.importers.tables.samples import warned

LATER = EPOCH_MS + 1000


def nginx(took, status, tail="", request="GET /a HTTP/1.1", start=LATER):
    when, end = date(start + took, "%d/%b/%Y:%H:%M:%S +0000"), (start + took) / 1000
    return (
        f'192.0.2.9 - - [{when}] "{request}" {status} 9 "-" "t" msec={end:.3f} rt={took / 1000:.3f} {tail}\n'
    )


def upstreams(addresses, statuses, times):
    return f'ua="{addresses}" us="{statuses}" urt="{times}"'


def haproxy(times, status, state, retries=0, server="s1", start=LATER):
    when = date(start, "%d/%b/%Y:%H:%M:%S.%f")[:-3]
    rest = f'{status} 9 - - {state} 1/1/0/0/{retries} 0/0 "GET /a HTTP/1.1"'
    return f"192.0.2.9:1 [{when}] fe~ be/{server} {times} {rest}\n"


def envoy(took, code, flags, **more):
    line = {"start_time": date(LATER), "method": "GET", "duration": took}
    return json.dumps(line | {"response_code": code, "response_flags": flags} | more) + "\n"


def caddy(took, status, **more):
    line = {"ts": LATER / 1000 + took, "msg": "handled request", "duration": took, "size": 9}
    return json.dumps(line | {"status": status} | more) + "\n"


def traefik(took, status, **more):
    return (
        json.dumps(
            {
                "DownstreamStatus": status,
                "Duration": took * 10**6,
                "StartUTC": date(LATER),
                "ServiceAddr": "a:80",
            }
            | more
        )
        + "\n"
    )


NGINX = "".join(
    nginx(
        call.took,
        call.status,
        upstreams("192.0.2.1:80", call.status, f"{call.took / 1000:.3f}"),
        start=call.start,
    )
    for call in sorted(CALLS, key=lambda call: call.end)
)
HAPROXY, ENVOY, CADDY, TRAEFIK = (
    LOGS[name] for name in ("HAProxy HTTP log", "Envoy or Istio JSON", "Caddy JSON", "Traefik JSON")
)
TWO = "192.0.2.1:80, 192.0.2.2:80"
MORE = {
    # What each adds: requests, attempts, timeouts and failures.
    "HAProxy passes on a 504": (HAPROXY + haproxy("0/0/0/700/700", 504, "----"), (1, 1, 0, 1)),
    "Envoy passes on a 504": (
        ENVOY + envoy(700, 504, "-", response_code_details="via_upstream"),
        (1, 1, 0, 1),
    ),
    "Caddy passes on a 504": (CADDY + caddy(0.7, 504, resp_headers={"Via": ["1.1 Caddy"]}), (1, 1, 0, 1)),
    "nginx passes on a quick 504": (
        NGINX + nginx(9, 504, upstreams("192.0.2.1:80", 504, "0.009")),
        (1, 1, 0, 1),
    ),
    "a client resets its stream": (ENVOY + envoy(1500, 0, "DR"), (1, 1, 1, 0)),
    "a client of Caddy leaves": (CADDY + caddy(1.5, 0), (1, 1, 1, 0)),
    "no handler of Caddy matches": (CADDY + caddy(0.0001, 0), (1, 1, 0, 0)),
    "nginx's rate limit refuses": (NGINX + nginx(0, 503, upstreams("-", "-", "-")), (1, 1, 0, 1)),
    "Caddy aborts a response": (CADDY + caddy(0, 200), (1, 1, 0, 1)),
    "nginx redirects inside": (
        NGINX + nginx(70, 200, upstreams(TWO.replace(",", " :"), "200 : 200", "0.020 : 0.050")),
        (1, 1, 0, 0),
    ),
    "nginx retries": (NGINX + nginx(1550, 200, upstreams(TWO, "504, 200", "1.500, 0.050")), (1, 2, 1, 0)),
    "HAProxy retries": (HAPROXY + haproxy("0/0/3001/50/3051", 200, "----", 2), (1, 3, 2, 0)),
    "Envoy retries": (ENVOY + envoy(1570, 200, "-", upstream_request_attempt_count=2), (1, 2, 1, 0)),
    "Traefik retries a refusal": (TRAEFIK + traefik(50, 200, RetryAttempts=1), (1, 2, 0, 1)),
}
NO_REQUESTS = {
    "an idle client of HAProxy": HAPROXY + haproxy("-1/-1/-1/-1/5000", 408, "cR--", server="<NOSRV>"),
    "a slow client of nginx": NGINX + nginx(5000, 408, upstreams("-", "-", "-"), ""),
    "a slow client of Envoy": ENVOY + envoy(5000, 408, "-", response_code_details="request_header_timeout"),
    "a static file of nginx": NGINX + nginx(0, 200, upstreams("-", "-", "-")),
    "a redirect of HAProxy": HAPROXY + haproxy("0/-1/-1/-1/0", 301, "LR--", server="<NOSRV>"),
    "a direct response of Envoy": ENVOY.replace('{"', '{"upstream_host": "a:80", "') + envoy(0, 200, "-"),
    "a page that Traefik has no route for": TRAEFIK + traefik(0, 404, ServiceAddr=None),
    "HAProxy's cache": HAPROXY + haproxy("0/0/0/0/0", 200, "LR--", server="<CACHE>"),
    "Envoy's cache": ENVOY + envoy(0, 200, "RFCF"),
    "a WebSocket of nginx": NGINX + nginx(90_000, 101, upstreams("192.0.2.1:80", 101, "90.000")),
    "a WebSocket of HAProxy": HAPROXY + haproxy("0/0/0/1/90000", 101, "----"),
    "a WebSocket of Envoy": ENVOY + envoy(90_000, 101, "-"),
    "a WebSocket of Caddy": CADDY + caddy(90.5, 101),
    "a WebSocket of Traefik": TRAEFIK + traefik(90_000, 0),
}
COUNTS = ("requests", "attempts", "timeouts", "failures")


@pytest.mark.parametrize("name", MORE)
def test_what_a_line_adds(read, name):
    content, more = MORE[name]
    found = summary(read(content))
    assert tuple(found[key] - RIGHT[key] for key in COUNTS) == more
    assert found["timers"] == RIGHT["timers"]


@pytest.mark.parametrize("name", NO_REQUESTS)
def test_what_is_no_request_is_left_out_and_counted(read, name):
    trace = read(NO_REQUESTS[name])
    assert (summary(trace), sum(trace.skipped.values())) == (RIGHT, 1)


def test_a_proxy_with_no_upstream_is_itself_the_server(read):
    trace = read(re.sub(r'(ua|us|urt)="[^"]*"', r'\1="-"', NGINX))
    assert (summary(trace), trace.skipped) == (RIGHT, {})


def test_a_browsers_cache_is_no_server(read):
    document = json.loads(LOGS["HAR"])
    document["log"]["entries"] += [document["log"]["entries"][0] | {"_fromCache": "disk"}] * 3
    trace = read(json.dumps(document))
    assert (summary(trace), trace.skipped) == (RIGHT, {"answers from a cache": 3})


def jmeter(start, took, label="a", code="200", thread=1):
    success = str(code == "200").lower()
    return f"{EPOCH_MS + start},{took},{label},{code},m,T 1-{thread},text,{success},,9,9,1,1,u,0,0,1\n"


@pytest.mark.parametrize(
    ("lengths", "timeouts"), [([7003, 7010, 7001, 7020, 7008], 5), ([300, 900, 2000, 7000], 0)]
)
def test_failures_that_pile_up_are_a_timer_in_any_language(read, lengths, timeouts):
    code = "Non HTTP response code: java.net.SocketException Die Wartezeit ist abgelaufen"
    rows = [jmeter(100 * at, 40 + at) for at in range(30)]
    rows += [jmeter(3000 + 100 * at, took, code=code) for at, took in enumerate(lengths)]
    found = summary(read(JMETER_HEADER + "".join(rows)))
    assert (found["timeouts"], found["failures"]) == (timeouts, len(lengths) - timeouts)


def test_another_threads_row_may_part_a_sample_from_its_parts(read):
    rows = [jmeter(0, 100, "in"), jmeter(0, 40, "in-0"), jmeter(5, 110, thread=2), jmeter(40, 60, "in-1")]
    assert summary(read(JMETER_HEADER + "".join(rows)))["requests"] == 2


def test_stamps_that_a_spreadsheet_rounded_are_refused(refusal):
    assert "as by a spreadsheet" in refusal(re.sub(r"(?m)^\d{13}", "1.75E+12", LOGS["JMeter CSV"]))


@pytest.mark.parametrize("factor", [10**3, 10**9])
def test_caddys_whole_durations_are_no_seconds(read, factor):
    trace = read(
        re.sub(r'(?<="duration": )[\d.]+', lambda found: str(round(float(found[0]) * factor)), CADDY)
    )
    assert summary(trace) == RIGHT
    assert warned(trace, "--column latency=duration:s")


@pytest.mark.parametrize("named", [True, False])
def test_the_fields_that_we_ask_of_nginx_are_enough(read, refusal, named):
    content = MORE["nginx retries"][0]
    (asked,) = re.findall("add (.*) to the log_format", refusal(re.sub(" msec=.*", "", content)))
    assert re.findall(r"(\w+)=", asked) == re.findall(r" (\w+)=", content.splitlines()[0])
    found = summary(read(content if named else re.sub(r" \w+=", " ", content)))
    assert (found["attempts"], found["timeouts"], found["timers"]) == (14, 3, [1.5])


@pytest.mark.parametrize(
    ("cell", "hint"),
    [("went wrong", "error=status"), ("went wrong", "status=-"), ("true", "timed_out=status")],
)
def test_the_hints_on_an_unknown_status_work_and_show_no_token(read, refusal, cell, hint):
    table = "start_s,latency_s,status\n" + "".join(f"{at},0.{at + 1},{{}}\n" for at in range(3))
    message = refusal(table.replace("{}", "GET https://h/a?token=SECRET went wrong"))
    assert f"--column {hint}" in message
    assert "SECRET" not in message
    found = summary(read(table.replace("{}", cell), columns=dict([hint.split("=")])))
    assert [found[key] for key in COUNTS] == [3, 3, 3 * (cell == "true"), 3 * hint.startswith("error")]


def test_xml_with_a_doctype_is_refused_by_name(refusal):
    assert "DOCTYPE" in refusal(LOGS["JMeter XML"].replace("<testResults", "<!DOCTYPE a []>\n<testResults"))


def test_the_files_that_were_misread(reference_data):
    folder = reference_data / "misread"
    for name, case in json.loads((folder / "expected.json").read_text()).items():
        if "exit" in case["right"]:
            with pytest.raises(analyzer.InputError):
                analyzer.analyze(folder / name)
            continue
        report = analyzer.analyze(folder / name, replay=False).to_dict()
        report["requests"]["answered"] = report["requests"]["count"] * report["requests"]["success"]
        for key, right in case["right"].items():
            part, field = key.split(".")
            assert report[part][field] == pytest.approx(right, rel=0.05 if part == "parameters" else 1e-3), (
                name
            )
        assert case["right"] or case["or_a_warning_with"] in " ".join(report["warnings"])


def test_errors_that_come_together_are_no_timer(read):
    rows = [jmeter(100 * at, 4) for at in range(30)]
    rows += [jmeter(3000 + at % 4, 136 + at % 5, code="SocketException", thread=at) for at in range(20)]
    found = summary(read(JMETER_HEADER + "".join(rows)))
    assert (found["timeouts"], found["failures"]) == (0, 20)


@pytest.mark.parametrize(("timeouts", "refusals"), [(2, 0), (6, 15)])
def test_haproxys_timeouts_that_were_retried_with_success(read, timeouts, refusals):
    before = [0] * 30 + [300 + at for at in range(timeouts)] + [20 + 4 * at for at in range(refusals)]
    lines = (
        haproxy(f"0/0/{took}/{60 + at}/{took + 60 + at}", 200, "----", int(took > 0), start=LATER + 50 * at)
        for at, took in enumerate(before)
    )
    found = summary(read("".join(lines)))
    assert (found["timeouts"], found["failures"], found["timers"]) == (timeouts, refusals, [0.3])


def test_envoys_waits_double(read):
    draw = random.Random(0)
    totals = [5 * 100 + sum(draw.randrange(most) for most in (25, 50, 100, 200)) for _ in range(100)]
    lines = (
        envoy(took, 504, "URX,UT", upstream_request_attempt_count=5, start_time=date(LATER + 99 * at))
        for at, took in enumerate(totals)
    )
    assert summary(read("".join(lines) + envoy(40, 200, "-")))["timers"] == [0.1]
