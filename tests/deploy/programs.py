"""Real proxies on loopback, each with a config such as its user has already, and a back end for them.

Every config has a password on /admin/, rewrites /old/ to /new/, serves /static/app.js itself, and passes on
the WebSocket /ws, which has no timeout of its own. What `tune --config` printed is pasted where its comments
say.
"""

import base64
import hashlib
import os
import shutil
import socket
import subprocess
import sys
import textwrap
import threading
import time
from collections import defaultdict
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

LOGIN = {"Authorization": "Basic " + base64.b64encode(b"ann:open").decode()}
_DIGEST = base64.b64encode(hashlib.sha1(b"open").digest()).decode()

NGINX = """daemon off; master_process off; pid {folder}/pid; error_log stderr crit; events {{}}
http {{
  access_log off; {temporary}
  upstream shop {{ {servers} }}
  server {{
    listen 127.0.0.1:{port};
    location /admin/ {{ auth_basic staff; auth_basic_user_file {folder}/passwords; proxy_pass http://shop;
{whole}
    }}
    location /old/ {{ rewrite ^/old/(.*)$ /new/$1 break; proxy_pass http://shop; }}
    location /static/ {{ alias {folder}/; }}
    location /ws {{
      proxy_pass http://shop; proxy_http_version 1.1;
      proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection upgrade;
    }}
    location /quick {{ proxy_pass http://shop;
{own}
    }}
    location / {{ proxy_pass http://shop;
{whole}
    }}
  }}
}}
"""
HAPROXY = """defaults
    mode http
    timeout connect 5s
    timeout client 1m
    timeout server 1m
userlist staff
    user ann insecure-password open
frontend front
    bind 127.0.0.1:{port}
    default_backend shop
backend shop
    acl YOUR_ACL path /quick
    http-request auth if {{ path_beg /admin/ }} !{{ http_auth(staff) }}
    http-request return status 200 content-type text/plain file {folder}/app.js if {{ path /static/app.js }}
    http-request replace-path ^/old/(.*)$ /new/\\1
{whole}
{own}
{servers}
"""
ENVOY = """static_resources:
  clusters:
  - name: shop
    typed_extension_protocol_options:
      envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
        "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
        use_downstream_protocol_config: {{http2_protocol_options: {{}}}}
    load_assignment:
      cluster_name: shop
      endpoints:
      - lb_endpoints:
        - endpoint: {{address: {{socket_address: {{address: 127.0.0.1, port_value: {upstream}}}}}}}
  listeners:
  - address: {{socket_address: {{address: 127.0.0.1, port_value: {port}}}}}
    filter_chains:
    - filters:
      - name: http
        typed_config:
          "@type": {filters}network.http_connection_manager.v3.HttpConnectionManager
          stat_prefix: shop
          upgrade_configs: [{{upgrade_type: websocket}}]
          http_filters:
          - name: password
            disabled: true
            typed_config:
              "@type": {filters}http.basic_auth.v3.BasicAuth
              users: {{filename: {folder}/passwords}}
          - {{name: router, typed_config: {{"@type": {filters}http.router.v3.Router}}}}
          route_config:
            virtual_hosts:
            - name: shop
              domains: ["*"]
{whole}
              routes:
              - match: {{prefix: /admin/}}
                route: {{cluster: shop}}
                typed_per_filter_config:
                  password: {{"@type": type.googleapis.com/envoy.config.route.v3.FilterConfig, config: {{}}}}
              - {{match: {{prefix: /old/}}, route: {{cluster: shop, prefix_rewrite: /new/}}}}
              - match: {{path: /static/app.js}}
                direct_response: {{status: 200, body: {{filename: {folder}/app.js}}}}
              - match: {{path: /quick}}
                route:
                  cluster: shop
{own}
              - {{match: {{prefix: /}}, route: {{cluster: shop}}}}
"""


def needed(found, name):
    """CI installs every program, so there a missing one is a failure."""
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return found


def _command(tool, folder, port, upstream, whole, own, count):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
    program = needed(shutil.which(tool, path=path), tool)
    (folder / "app.js").write_text("static")
    (folder / "passwords").write_text(f"ann:{{SHA}}{_DIGEST}\n")
    file = folder / f"{tool}.yaml"
    given = {"folder": folder, "port": port, "upstream": upstream, "whole": whole, "own": own}
    if tool == "nginx":
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        temporary = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
        servers = f"server 127.0.0.1:{upstream} max_fails=0;" * count
        file.write_text(NGINX.format(**given, temporary=temporary, servers=servers))
        return [program, "-e", "stderr", "-c", file]
    if tool == "haproxy":
        servers = "".join(f"    server s{number} 127.0.0.1:{upstream}\n" for number in range(count))
        file.write_text(HAPROXY.format(**given, servers=servers))
        return [program, "-f", file]
    given |= {"whole": textwrap.indent(whole, " " * 14), "own": textwrap.indent(own, " " * 18)}
    file.write_text(ENVOY.format(**given, filters="type.googleapis.com/envoy.extensions.filters."))
    return [program, "--disable-hot-restart", "--concurrency", "1", "-l", "error", "-c", file]


@contextmanager
def running(tool, folder, upstream, whole, own="", servers=3):
    """The proxy's port. `whole` is pasted for all requests, and `own` where /quick is served."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with subprocess.Popen(_command(tool, folder, port, upstream, whole, own, servers)) as proxy:
        try:
            for _ in range(1200):
                assert proxy.poll() is None, f"{tool} refused its config"
                with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.05)
            yield port
        finally:
            proxy.kill()


@contextmanager
def backend():
    """Its port, and the times at which each request came. It answers with the path, but never to ?hang, and
    with a 503 to ?fail. Over a WebSocket it echoes one message."""
    arrivals, over = defaultdict(list), threading.Event()

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def answer(self):
            arrivals[f"{self.command} {self.path}"].append(time.monotonic())
            self.close_connection = True
            if self.headers["Upgrade"]:
                self.wfile.write(b"HTTP/1.1 101 OK\r\nUpgrade: websocket\r\nConnection: upgrade\r\n")
                self.wfile.write(b"Sec-WebSocket-Accept: unchecked\r\n\r\n")
                self.wfile.write(self.rfile.read(4))
            elif "?hang" in self.path:
                over.wait(30)
            else:
                self.send_response(503 if "?fail" in self.path else 200)
                self.send_header("Content-Length", str(len(self.path)))
                self.send_header("Connection", "close")
                self.end_headers()
                self.wfile.write(self.path.encode())

        do_GET = do_POST = answer

        def log_message(self, *_):
            pass

    class Server(ThreadingHTTPServer):
        request_queue_size = 64

    with Server(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server.server_port, arrivals
        over.set()
        server.shutdown()
