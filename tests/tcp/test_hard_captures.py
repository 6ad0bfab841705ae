"""Small captures, real and built, each of which needs one rule of the kernel's timers."""

from statistics import median

import pytest
from pytest import approx  # noqa: PT013

import analyzer


@pytest.fixture
def ask(reference_data):
    def ask(name, question=analyzer.analyze, **choices):
        return question(reference_data / "faults" / f"{name}.pcap", **choices)

    return ask


def kinds(audit):
    return tuple(sum(cost.count) for cost in (audit.spurious, audit.needed, audit.unknown))


def more_waiting(result):
    return result.predicted.timer_wait - result.observed.timer_wait


def test_an_ack_stamped_before_its_data_gives_no_sample(ask):
    found = ask("ack_before_data")
    assert (found.counts.transmissions, found.counts.timeouts) == ((20,), (0,))
    assert (*found.audit.round_trip_mean, *found.audit.round_trip_max) == approx((1e-4, 1e-4))
    assert found.audit.delivered_bytes == (8000,)


def test_timeouts_from_delayed_acks_do_not_lower_the_minimum(ask):
    found = ask("delayed_ack_rto", current_min_timeout="100ms")
    assert (found.counts.transmissions, kinds(found.audit)) == ((96,), (12, 0, 0))
    assert found.audit.delayed_ack_timeouts == 12
    assert found.audit.recommended_min_timeout > 0.2


def test_timeouts_after_lost_acks_were_needed(ask):
    audit = ask("linux_ack_loss").audit
    assert (kinds(audit), audit.ack_lost_timeouts) == ((0, 12, 0), 12)
    assert audit.recommended_min_timeout <= 0.2


def test_lost_acks_wait_longer_for_a_longer_minimum(ask):
    found = ask("linux_ack_loss", analyzer.whatif, min_timeout="300ms")
    assert (found.predicted.timeouts, more_waiting(found)) == (12, approx(1.2, rel=0.05))
    rerun = ask("linux_ack_loss_rerun_300ms", current_min_timeout="300ms").audit
    assert (kinds(rerun), sum(rerun.resends["probe"])) == ((0, 12, 0), 12)


def test_a_bare_fin_as_the_probe_restarts_the_timer(ask):
    found = ask("linux_fin_probe", analyzer.whatif, min_timeout="400ms")
    assert (found.predicted.timeouts, more_waiting(found)) == (10, approx(8.39 - 6.48, rel=0.1))


def test_timeouts_after_a_bare_fin_fit_the_minimum(ask):
    found = ask("linux_fin_probe_backoff")
    assert (sum(found.counts.timeouts), found.audit.fin_probes, found.audit.fin_timeouts.count) == (20, 10, 0)
    assert median(found.audit.timer) == approx(0.32, abs=0.01)
    assert found.verdict.level == "trusted"


def test_resends_of_acknowledged_data_do_not_block_the_advice(ask):
    audit = ask("linux_rpc_lost_ack").audit
    assert (kinds(audit)[0], kinds(audit)[2]) == (0, 0)
    assert audit.lone_probes.needed == audit.lone_probes.count
    assert audit.recommended_min_timeout < 0.2


def test_lone_resends_of_linux_are_probes_and_it_says_that_it_cannot_tell(ask):
    found = ask("linux_rpc_probes")
    assert (found.audit.lone_probes.count, found.audit.lone_probes.wait) == (14, approx(2.89, abs=0.01))
    assert "cannot tell" in found.verdict.reasons[0]


def test_the_minimum_sets_the_timer_of_a_lone_probe(ask):
    probes = ask("linux_rpc_probes_mixed").audit.lone_probes
    assert (probes.count, probes.wait) == (15, approx(3.10, abs=0.01))
    found = ask("linux_rpc_probes_mixed", analyzer.whatif, min_timeout="800ms")
    rerun = ask("linux_rpc_probes_mixed_rerun_800ms", current_min_timeout="800ms").audit
    assert found.predicted.goodput / found.observed.goodput - 1 == approx(-0.69, abs=0.02)
    assert found.predicted.timer_wait == approx(rerun.lone_probes.wait, rel=0.05)
    assert found.predicted.exchanges.mean == approx(rerun.exchanges.mean, rel=0.05)


def test_thin_streams_back_off_linearly(ask):
    found = ask("linux_thin_linear", analyzer.whatif, min_timeout="50ms")
    assert found.predicted.timeouts == approx(90, rel=0.1)
    assert found.predicted.timer_wait_range[0] < found.observed.timer_wait - 1.1
    assert any("do not double" in note for note in found.notes)


def test_the_text_of_a_reset_is_no_data(ask):
    assert ask("rst_text").counts.timeouts == (1,)


def test_a_resend_far_too_late_is_no_probe(ask):
    assert ask("slow_resend_as_probe").counts.timeouts == (2,)


def test_stray_segments_deliver_nothing(ask):
    found = ask("stray_old_segments")
    assert (found.audit.delivered_bytes, found.counts.timeouts) == ((10_000,), (0,))
    assert found.audit.round_trip_mean == approx((0.02,))
    assert (list(found.skipped.values()), found.warnings) == ([2], ())


def test_syns_alone_are_counted_and_survive_conversion(ask, reference_data, tmp_path):
    found = ask("syn_only")
    assert (found.audit.syn_timeouts.timers, found.counts.timeouts) == (approx((1, 2, 4)), (0,))
    analyzer.convert([reference_data / "faults" / "syn_only.pcap"], tmp_path / "trace")
    assert analyzer.analyze(tmp_path / "trace").audit == found.audit


def test_windows_gets_no_minimum_and_no_setting_of_linux(ask):
    audit = ask("windows_300ms").audit
    assert (kinds(audit), audit.timer) == ((12, 0, 0), approx((0.3,), abs=0.001))
    assert (audit.current_min_timeout, audit.recommended_min_timeout) == (0.3, 0.3)
    advice = " ".join(audit.advice)
    assert "Windows refuses" in advice
    assert not any(word in advice for word in ("200 ms", "rto_min", "ip route"))


def test_an_unfamiliar_back_off_is_called_a_guess(ask):
    found = ask("windows_backoff")
    assert (found.counts.timeouts, found.audit.resends["probe"]) == ((4,), (1,))
    assert any("guess" in reason for reason in found.verdict.reasons)


@pytest.mark.parametrize("name", ["linux_ack_loss", "linux_rpc_probes", "windows_backoff", "syn_only"])
def test_every_command_gives_one_verdict(ask, name):
    others = [ask(name, analyzer.whatif, min_timeout=each) for each in ("20ms", "2s")] + [
        ask(name, analyzer.tune)
    ]
    assert {each.verdict for each in others} == {ask(name).verdict}
