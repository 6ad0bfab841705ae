"""The roles that a column can play, and the headers that suggest each."""

import re
import unicodedata
from functools import lru_cache

from analyzer.importers.tables import units
from analyzer.support import limits

MOST_COLUMNS = 16_384
OUTCOME_ROLES = ("timed_out", "status", "grpc_status", "error", "ok")
"""The roles that tell how an attempt ended."""
END_MEANINGS = ("reply", "gave_up")
"""The names for --column that say what the end of a timed-out attempt is."""

# Each role has its usual headers, and then its vague ones, which may also mean something else.
_SENDER = (
    "client node sender clientid nodeid senderid clientname nodename clientip clientaddr flow flowid",
    "source src srcip sourceip host hostname user userid worker workerid thread threadname caller "
    "remoteaddr ip connection connectionid",
)
_SIZE = (
    "bytes sizebytes nbytes requestsize requestbytes payload payloadsize",
    "length len sentbytes bytessent responsesize responsebytes bodybytessent contentlength",
)
_TIMESTAMP = "time timestamp ts t datetime"
EVENT_ROLES = {
    "time": (f"{_TIMESTAMP} eventtime", "when date"),
    "event": ("eventtype eventname", "type kind action"),
    "node": _SENDER,
    "seq": ("sequence seqno seqnum sequencenumber", "id requestid packetid"),
    "size": _SIZE,
    "value": ("", ""),
    "retry_of": ("", ""),
    "cause": ("", ""),
    "server": ("", ""),
}
REQUEST_ROLES = {
    "client": _SENDER,
    "start": (
        "starttime started startedat startat startts starttimestamp tstart begin begintime began "
        "sent sentat senttime sendtime sendts txtime requeststart requestedat issued issuedat",
        f"{_TIMESTAMP} date",
    ),
    "end": (
        "endtime ended endedat endat endts endtimestamp tend finish finished finishedat finishtime stop "
        "stoptime completedat completiontime receivedat recvtime acktime ackedat replytime requestend",
        "",
    ),
    "latency": (
        "duration elapsed elapsedtime rtt responsetime roundtrip roundtriptime took timetaken "
        "requestduration requestlatency",
        "requesttime totaltime timetotal delay lat dur",
    ),
    "timed_out": ("istimeout istimedout didtimeout hastimedout timeoutflag expired deadlineexceeded", ""),
    "status": (
        "outcome result",
        "statuscode httpstatus httpstatuscode responsecode responsestatus httpcode code state",
    ),
    "grpc_status": ("grpccode grpcstatuscode rpcgrpcstatuscode", ""),
    "error": (
        "err errormessage errortype exception",
        "errormsg errmsg errorcode errno exitcode exitstatus curlexit curlcode curlexitcode curlerror "
        "failure failurereason",
    ),
    "ok": ("success succeeded successful answered", ""),
    "size": _SIZE,
    "timeout": ("rto timer requesttimeout clienttimeout timelimit", ""),
    "request_id": ("reqid xrequestid correlationid callid rpcid idempotencykey", "id rid uuid"),
    "attempt": (
        "attemptno attemptnum attemptnumber attemptindex try tryno trynumber retrynumber retryattempt",
        "retry retrycount resendcount",
    ),
    "server": ("backend upstream upstreamaddr upstreamhost serverid servername serveraddr replica", ""),
    "endpoint": (
        "route httproute routename operation operationname op label handler transaction "
        "requestname rpcmethod",
        "path urlpath httppath requestpath uri requesturi url httpurl urlfull requesturl "
        "httptarget requestline",
    ),
    "tries": ("", ""),
    "method": ("httpmethod requestmethod httprequestmethod verb httpverb", ""),
    "sample_rate": ("samplingrate sampleratio samplingratio sampleinterval", ""),
}
ROLES = EVENT_ROLES | REQUEST_ROLES
SYNONYMS = {"time": "start", "start": "time", "node": "client", "client": "node"}
EXACT, USUAL, VAGUE = range(3)
"""The ranks of a match between a header and a role. An exact match is the role's own name."""
_FILLER_WORDS = {"in", "utc", "epoch", "unix", "iso"}


@lru_cache(maxsize=2 * MOST_COLUMNS)
def words_of(header: str) -> tuple[str, ...]:
    """Return the words of `latency_ms`, `Latency (ms)` or `latencyMs`, in lower case."""
    text = unicodedata.normalize("NFKC", header[: limits.NAME_LENGTH])
    return tuple(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()))


def plain_name(header: str) -> str:
    """Return the header in lower case, with nothing between its words."""
    return "".join(words_of(header))


@lru_cache(maxsize=2 * MOST_COLUMNS)
def suggested_roles(header: str) -> dict[str, int]:
    """Return the roles that a header suggests, each with its rank. The lower the rank, the surer."""
    ranks = {}
    for role, (usual, vague) in ROLES.items():
        spellings = {_split_off_unit(header, role)[0], plain_name(header)}
        spellings |= {name.removesuffix(_attached_unit(name, role) or "") for name in spellings}
        for rank, names in ((EXACT, role.replace("_", "")), (USUAL, usual), (VAGUE, vague)):
            if not spellings.isdisjoint(names.split()):
                ranks[role] = rank
                break
    if not ranks and "." in header:  # A nested key goes by its last part, and ranks below all others.
        return {role: VAGUE + 1 + rank for role, rank in suggested_roles(header.rpartition(".")[2]).items()}
    return ranks


def unit_in_header(header: str, role: str) -> str | None:
    if header.lower() == "event.duration":  # Elastic's Common Schema defines its unit.
        return "ns"
    name, unit = _split_off_unit(header, role)
    return unit or _attached_unit(name, role)


def _split_off_unit(header: str, role: str) -> tuple[str, str | None]:
    """Return the header's plain name without a last word that is a unit, and that unit."""
    words = [word for word in words_of(header) if word not in _FILLER_WORDS]
    # latency_min is a minimum, and not in minutes.
    has_unit = len(words) > 1 and words[-1] in units.BY_ROLE.get(role, ()) and words[-1] != "min"
    return ("".join(words[:-1]), words[-1]) if has_unit else ("".join(words), None)


def _attached_unit(name: str, role: str) -> str | None:
    """Return the unit of a name that has no break before it, such as LATENCYMS."""
    stem, unit = name[:-2], name[-2:]
    if unit not in ("ms", "us", "ns") or units.BY_ROLE.get(role) is not units.TIME:
        return None
    return unit if stem == role or stem in " ".join(ROLES[role]).split() else None
