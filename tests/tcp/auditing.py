from analyzer.common.model import Setup
from analyzer.tcp.answers import TcpModel


def audit_of(trace, **choices):
    return TcpModel(trace, Setup(**choices)).audit
