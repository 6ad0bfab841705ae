"""Turns the result of `tune` into lines to add to an existing config.

They set timeouts and retries, and nothing else. A route of ours would take the place of the user's own, with
its password, headers and rewrites. So only the settings for a whole server are live lines. Those for one
endpoint or edge come with a description of where they go.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from textwrap import TextWrapper, indent

from analyzer.common.tools import ABILITIES, TOOLS, Tool, method_and_path, tool_of_log, wrote
from analyzer.deploy import envoy, grpc, haproxy, nginx, notes
from analyzer.deploy.rules import UNSAFE, Rule, Syntax, as_text, rule_of
from analyzer.results import end_to_end
from analyzer.results.advice import ConfigPart
from analyzer.results.prediction import Tuning
from analyzer.support.errors import InputError, quoted

_PROXIES = {"nginx": nginx.SYNTAX, "haproxy": haproxy.SYNTAX, "envoy": envoy.ENVOY, "istio": envoy.ISTIO}
_COMMENT = TextWrapper(100, initial_indent="# ", subsequent_indent="#   ", break_on_hyphens=False)
_KEEP = "Keep today's settings: none that was tried does better."
_NO_SERVER_PART = (
    "Nothing is set for the whole server, since no single setting is sure to suit all its requests."
)


def check_tool(file: object, asked: Tool | None) -> None:
    if asked not in (None, *TOOLS):
        raise InputError(file, f"{quoted(asked)} is none of {', '.join(TOOLS)}", "--config")


def with_config(tuning: Tuning, asked: Tool | None, deadline: float | None) -> Tuning:
    """Return the result with its config, for the tool that was `asked` for or else the log's own.

    `deadline` is the one that the user stated, if any.
    """
    predicted = end_to_end.of_outcome(tuning.predicted)
    if not (tuning.advice and predicted and tuning._log):
        return tuning
    if (tool := asked or tool_of_log(tuning._log.source_format)) is None:
        return tuning
    wrote_log = wrote(tool, tuning._log.source_format)
    heading = notes.heading(tuning, deadline)
    prediction = f"With all of these settings, expect {notes.prediction(predicted, deadline)}"
    warnings = [] if wrote_log else [notes.second_layer(ABILITIES[tool])]
    rules = _rules(tuning)
    if tool == "grpc":
        text, parts = _for_grpc(tuning, rules)
        remarks = [*grpc.PITFALLS, *notes.left_alone(tuning), *notes.options(tuning, grpc.OPTIONS)]
        remarks = [heading, prediction, *warnings, *remarks]  # JSON has no comments to hold the first two.
        return replace(tuning, config=text, config_tool=tool, config_notes=tuple(remarks), config_parts=parts)

    syntax = _PROXIES[tool]
    server = _server_rule(tuning, rules, ABILITIES[tool].picks_rpcs)
    all_rules = [*rules.values(), *filter(None, [server])]
    sets_nothing = not any(rule.sets_anything for rule in all_rules)
    is_kept = all(advice.kept for advice in tuning.advice.values()) and (wrote_log or sets_nothing)
    sections = [_comment(heading, _KEEP if is_kept else "", prediction, *warnings)]

    whole = [ConfigPart((), syntax.server_place, syntax.server_lines(server))] if server else []
    if whole:
        sections.append(_server_section(whole[0], tuning, deadline))
    elif not (tuning._graph or is_kept):
        sections.append(_comment(_NO_SERVER_PART))
    if tuning._graph:
        specific = list(_edge_parts(tuning, rules, syntax))
    else:
        specific = list(_endpoint_parts(tuning, rules, server, syntax, wrote_log))
    others = list(syntax.other_parts(server, all_rules))
    sections += [_section(part, syntax.separator if tuning._graph else None) for part in specific]
    sections += [_section(part, None) for part in others]

    remarks = [*syntax.pitfalls(all_rules), *notes.left_alone(tuning), *notes.options(tuning, syntax.options)]
    return replace(
        tuning,
        config="\n".join([*sections, _comment(*remarks)]),
        config_tool=tool,
        config_notes=(*warnings, *remarks),
        config_parts=(*whole, *specific, *others),
    )


def _rules(tuning: Tuning) -> dict[str, Rule]:
    """Return the rule of each client, endpoint or edge."""
    assert tuning._log is not None
    rules = {}
    for name, advice in (tuning.advice or {}).items():
        operations = tuning._operations[name]
        rule = rule_of(advice.advised, operations, has_errors=tuning._log.has_server_errors)
        names_methods = bool(rule.rpcs) or any(method_and_path(operation)[0] for operation in operations)
        keeps_retrying = rule.retries > 0 and advice.today.attempts > 1
        rules[name] = replace(rule, any_rpc=keeps_retrying and not names_methods)
    return rules


def _server_rule(tuning: Tuning, rules: Mapping[str, Rule], picks_rpcs: bool) -> Rule | None:
    """Return the whole server's rule, if any. The only POSTs that it retries are gRPC calls of the advice."""
    if not (tuning.server_wide and tuning._log):
        return None
    server = rule_of(tuning.server_wide.setting, (), has_errors=tuning._log.has_server_errors)
    if not (server.retries and picks_rpcs):
        return server
    retrying = [rule for rule in rules.values() if rule.retries]
    rpcs = tuple(dict.fromkeys(rpc for rule in retrying for rpc in rule.rpcs))
    return replace(server, rpcs=rpcs, any_rpc=any(rule.any_rpc for rule in retrying))


def _endpoint_parts(
    tuning: Tuning, rules: Mapping[str, Rule], server: Rule | None, syntax: Syntax, wrote_log: bool
) -> Iterator[ConfigPart]:
    """Yield the parts of endpoints that need more than the server's lines. Equal lines share a part."""
    assert tuning.advice is not None
    names_by_text = defaultdict(list)
    for name, rule in rules.items():
        if server is None:
            is_needed = not (wrote_log and tuning.advice[name].kept)
        else:
            is_needed = not _is_covered(rule, server, tuning._operations[name])
        if is_needed and rule.sets_anything and (text := syntax.endpoint_lines(rule, server)):
            names_by_text[text].append(name)
    for text, names in names_by_text.items():
        yield ConfigPart(
            tuple(names), syntax.endpoint_place.format(names=", ".join(map(as_text, names))), text
        )


def _is_covered(rule: Rule, server: Rule, operations: tuple[str, ...]) -> bool:
    """Whether the server's rule does for these operations what their own does."""
    is_spared = bool(operations) and all(method_and_path(name)[0] in UNSAFE for name in operations)
    if rule.rpcs:
        is_spared = not set(rule.rpcs) <= set(server.rpcs)
    retries = 0 if is_spared else server.retries
    return rule.timeout in (None, server.timeout) and (rule.attempts is None or rule.retries == retries)


def _edge_parts(tuning: Tuning, rules: Mapping[str, Rule], syntax: Syntax) -> Iterator[ConfigPart]:
    """Yield a part for each edge that has a setting, caller by caller."""
    assert tuning._graph is not None
    edges = tuning._graph.edges
    for name in sorted(rules, key=lambda name: (edges[name].caller, edges[name].callee)):
        if rules[name].sets_anything:
            place = syntax.edge_place.format(
                caller=as_text(edges[name].caller), callee=as_text(edges[name].callee)
            )
            yield ConfigPart((name,), place, syntax.edge_lines(rules[name]))


def _for_grpc(tuning: Tuning, rules: Mapping[str, Rule]) -> tuple[str, tuple[ConfigPart, ...]]:
    """Return the text and its parts: one service config, or for a graph one for each channel."""
    if not tuning._graph:
        text = grpc.as_json(grpc.service_config(rules))
        return text, (ConfigPart((), "As the channel's service config", text),)
    callers: dict[str, dict[str, object]] = defaultdict(dict)
    parts = []
    for name, rule in rules.items():
        if rule.timeout or rule.retries:
            edge = tuning._graph.edges[name]
            config = grpc.service_config({name: rule})
            callers[edge.caller][edge.callee] = config
            place = (
                f"As the service config of the channel from {as_text(edge.caller)} to {as_text(edge.callee)}"
            )
            parts.append(ConfigPart((name,), place, grpc.as_json(config)))
    return grpc.as_json({"callers": callers}), tuple(parts)


def _server_section(part: ConfigPart, tuning: Tuning, deadline: float | None) -> str:
    """Return the lines for the whole server, with their own prediction where the advice has more parts."""
    assert tuning.server_wide is not None
    paragraphs = [f"{part.place}."]
    if not tuning.server_wide.is_whole_advice:
        paragraphs.append(f"With these lines alone, expect {notes.prediction(tuning.server_wide, deadline)}")
    return _comment(*paragraphs) + part.text


def _section(part: ConfigPart, separator: str | None) -> str:
    """Return a part as a document of its own after `separator`, or without one as a comment."""
    if separator:
        return f"{separator}\n{_comment(f'{part.place}:')}{part.text}"
    return _comment(f"{part.place}:") + indent(part.text, "#     ")


def _comment(*paragraphs: str) -> str:
    plain = (re.sub(r"[^ -~]", "?", text) for text in paragraphs)
    return "".join(f"{line}\n" for text in plain for line in _COMMENT.wrap(text))
