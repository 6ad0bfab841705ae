"""Has each real program check a config, or run it on loopback. A test skips without its program."""

import os
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager, suppress

import pytest
import yaml

NGINX = """daemon off; master_process off; pid {folder}/pid; error_log stderr; events {{}}
http {{ access_log off; {temporary}
upstream app {{ {servers} }}
server {{ listen 127.0.0.1:{port};
{config}}} }}
"""
HAPROXY = """defaults
    mode http
    timeout client 1m
frontend front
    bind 127.0.0.1:{port}
    default_backend app
backend app
{config}{servers}
"""


def command(tool, config, folder, port, upstream):
    """The program, its arguments, and the further ones with which it only checks."""
    program = shutil.which(tool, path=os.environ["PATH"] + ":/usr/sbin") or pytest.skip(f"{tool} is not here")
    file = folder / f"{tool}.yaml"
    if tool == "nginx":
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        temporary = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
        servers = f"server 127.0.0.1:{upstream} max_fails=0;" * 4
        file.write_text(NGINX.format(**locals()))
        return [program, "-e", "stderr", "-c", file], ["-t"]
    if tool == "haproxy":
        servers = "".join(f"    server s{number} 127.0.0.1:{upstream}\n" for number in range(4))
        file.write_text(HAPROXY.format(**locals()))
        return [program, "-f", file], ["-c"]
    assert yaml.safe_load(config)
    ports = config.replace("port_value: 10000", f"port_value: {port}")
    file.write_text(ports.replace("port_value: 8080", f"port_value: {upstream}"))
    return [program, "--disable-hot-restart", "--concurrency", "1", "-c", file], ["--mode", "validate"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def check(tool, config, folder):
    run, only_check = command(tool, config, folder, free_port(), free_port())
    done = subprocess.run([*run, *only_check], capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stdout + done.stderr + config


@contextmanager
def running(tool, config, folder, upstream):
    port = free_port()
    with subprocess.Popen(command(tool, config, folder, port, upstream)[0]) as proxy:
        try:
            for _ in range(600):
                assert proxy.poll() is None
                with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.05)
            yield port
        finally:
            proxy.kill()
