"""The report of `check`, for people and as JUnit XML."""

from collections.abc import Iterator
from itertools import groupby
from xml.etree import ElementTree

from analyzer.report.blocks import Block, Heading, Table, Title
from analyzer.results.checks import CheckReport
from analyzer.support.files import printable
from analyzer.support.units import plural


def describe_checks(report: CheckReport) -> Iterator[Block]:
    failed, total = sum(not check.passed for check in report.checks), plural(len(report.checks), "check")
    yield Title(report.file, total)
    for (rule, subject), group in groupby(report.checks, lambda check: (check.rule, check.subject)):
        rows = [["pass" if one.passed else "FAIL", one.limit, one.message] for one in group]
        yield Heading(
            f"{rule}: {subject}", "plain" if all(row[0] == "pass" for row in rows) else "unsupported"
        )
        yield Table([], rows, texts=3)
    yield (
        Heading(f"{failed:,} of {total} failed.", "unsupported")
        if failed
        else Heading(f"{total} passed.", "trusted")
    )


def junit_xml(report: CheckReport) -> str:
    """A suite for each rule. XML cannot hold control characters even as entities, so they are spelled out."""

    def element(parent: ElementTree.Element, tag: str, **attributes: object) -> ElementTree.Element:
        return ElementTree.SubElement(
            parent, tag, {key: printable(str(value)) for key, value in attributes.items()}
        )

    failures = sum(not check.passed for check in report.checks)
    root = ElementTree.Element(
        "testsuites", name="ipa-analyzer", tests=str(len(report.checks)), failures=str(failures)
    )
    for rule, group in groupby(report.checks, lambda check: check.rule):
        checks = list(group)
        failures = sum(not check.passed for check in checks)
        suite = element(root, "testsuite", name=rule, tests=len(checks), failures=failures, errors=0)
        for check in checks:
            case = element(suite, "testcase", classname=rule, name=f"{check.limit}: {check.subject}")
            outcome = (
                element(case, "system-out")
                if check.passed
                else element(case, "failure", message=check.message)
            )
            outcome.text = printable(check.message)
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{ElementTree.tostring(root, encoding="unicode")}\n'
