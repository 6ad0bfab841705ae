"""The protocols that are read from UDP. To add one, describe it in a file here, and list it below."""

from analyzer.importers.capture.udp.formats.coap import COAP
from analyzer.importers.capture.udp.formats.dns import DNS
from analyzer.importers.capture.udp.formats.kcp import KCP
from analyzer.importers.capture.udp.formats.radius import RADIUS
from analyzer.importers.capture.udp.formats.sip import SIP
from analyzer.importers.capture.udp.formats.tftp import TFTP

PROTOCOLS = (DNS, SIP, KCP, RADIUS, TFTP, COAP)
"""A datagram goes to the first that recognises it, so the laxest header comes last."""
