"""The files in deploy/, put to the programs that will read them."""

import json
import os
import re
import shutil
import socket
import subprocess
import threading
import tomllib
import urllib.parse
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import yaml

from boldstream.service.cli.health import health
from boldstream.service.protocols.design_check import check_design
from boldstream.service.protocols.load import load_folder
from boldstream.service.server.config import load_config
from boldstream.streaming import Sender
from boldstream.streaming.transport.keys import allowed_keys, as_service, make_keys, read_token
from tests import scans
from tests.end_to_end.harness import COMMAND, Service, boldstream, wait_for

DEPLOY = Path(__file__).parents[2] / "deploy"
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
COMPOSED = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"].values()
STATEFUL, *SERVICES = yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
POD = STATEFUL["spec"]["template"]["spec"]
(CONTAINER,) = POD["containers"]


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"needs {program}")


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.fixture
def alertmanager():
    """A stand-in's address, and the alerts that are posted to it."""
    alerts = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            alerts.extend(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"127.0.0.1:{server.server_port}", alerts
        server.shutdown()


def test_an_analysis_that_runs_out_of_memory_does_not_stop_the_unit():
    section = (DEPLOY / "boldstream@.service").read_text().split("[Service]")[1].split("\n[")[0]
    assert re.findall(r"^OOMPolicy=(.*)", section, re.MULTILINE) == ["continue"]


@needs("systemd-analyze")
def test_the_unit_is_valid_and_hardened(tmp_path):
    unit, text = tmp_path / "boldstream@a.service", (DEPLOY / "boldstream@.service").read_text()
    unit.write_text(text.replace("/opt/boldstream/bin/boldstream", COMMAND[0]))
    assert "boldstream" not in run("systemd-analyze", "verify", unit)
    run("systemd-analyze", "security", "--offline=true", "--threshold=25", unit)


def test_the_example_settings_are_read():
    assert load_config(DEPLOY / "scanner.toml").sources[0].folder
    motor, rest = load_folder(DEPLOY / "protocols")
    assert not check_design(motor, 2.0).doubts and rest.protocol.quality.goal_minutes


@needs("promtool")
def test_each_alert_rule_fires_and_is_explained():
    run("promtool", "test", "rules", DEPLOY / "prometheus" / "alerts_test.yml")
    tested = (DEPLOY / "prometheus" / "alerts_test.yml").read_text()
    explained = (DEPLOY.parent / "docs" / "guides" / "operations.md").read_text()
    names = re.findall(r"alert: (\w+)", (DEPLOY / "prometheus" / "alerts.yml").read_text())
    assert names
    for name in names:
        assert name in tested and name in explained


@needs("prometheus")
def test_prometheus_scrapes_answers_every_query_and_passes_alerts_on(tmp_path, alertmanager):
    boldstream("keys", tmp_path / "keys", "--client", "scanner")
    shutil.copy(tmp_path / "keys" / "token", tmp_path / "boldstream.token")
    rules = (DEPLOY / "prometheus" / "alerts.yml").read_text()
    (tmp_path / "alerts.yml").write_text(re.sub(r"for: \w+", "for: 0s", rules))
    with socket.create_server(("127.0.0.1", 0)) as spare:
        address = f"127.0.0.1:{spare.getsockname()[1]}"

    def ask(query):
        url = f"http://{address}/api/v1/query?" + urllib.parse.urlencode({"query": query})
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as reply:
                return json.load(reply)["data"]["result"]
        except OSError:
            return []

    with Service(tmp_path, "--keys", tmp_path / "keys") as service:
        settings = yaml.safe_load((DEPLOY / "prometheus" / "prometheus.yml").read_text())
        settings["global"]["scrape_interval"] = "200ms"
        settings["global"]["evaluation_interval"] = "200ms"
        listener, alerts = alertmanager
        (manager,) = settings["alerting"]["alertmanagers"]
        manager["static_configs"] = [{"targets": [listener]}]
        targets = settings["scrape_configs"][0]["static_configs"]
        targets[:] = [targets[0] | {"targets": [service.url.split("//")[1]]}]
        (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(settings))
        flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb"]
        flags += ["--rules.alert.resend-delay=1s"]
        command = ["prometheus", *flags, f"--web.listen-address={address}"]
        with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as prometheus:
            try:
                wait_for(lambda: ask("up == 1"))
                key = tmp_path / "keys" / "clients" / "scanner.key_secret"
                with Sender(service.input, key=key) as sender:
                    for volume in scans.volumes()[:20]:
                        sender.send(volume)
                wait_for(lambda: ask("boldstream_volumes_received_total == 20"))
                panels = json.loads((DEPLOY / "grafana" / "dashboard.json").read_text())["panels"]
                for query in (target["expr"] for panel in panels for target in panel["targets"]):
                    assert ask(query.replace("$scanner", "prisma")), query
                for name in re.findall(r"(?:boldstream|process)_\w+(?:\{.*?\})?", rules):
                    assert ask(name), name
                service.stop(kill=True)
                down = {"alertname": "BoldstreamDown", "scanner": "prisma"}.items()
                wait_for(lambda: any(down <= alert["labels"].items() for alert in alerts))
            finally:
                prometheus.terminate()


def test_the_container_files_agree_with_the_service(tmp_path):
    """No container engine runs here, so the image's own command is run without one."""
    for line in re.findall(r"^COPY (?!--)(.*) \S+$", DOCKERFILE, re.MULTILINE):
        assert all((DEPLOY.parent / name).exists() for name in line.split())
    _, *flags = json.loads(re.search(r"^CMD (.*)", DOCKERFILE, re.MULTILINE)[1])
    given = dict(zip(flags[::2], flags[1::2], strict=True))
    ports = {int(given[flag].rpartition(":")[2]) for flag in ("--input", "--output", "--http")}
    assert {port["containerPort"] for port in CONTAINER["ports"]} == ports
    assert len(SERVICES) == STATEFUL["spec"]["replicas"]
    assert given["--keys"] in {mount["mountPath"] for mount in CONTAINER["volumeMounts"]}
    for each in COMPOSED:
        assert {int(port.split(":")[1]) for port in each["ports"]} == ports
    boldstream("keys", tmp_path / "keys")
    local = [re.sub(r"0\.0\.0\.0:\d+", "127.0.0.1:0", flag) for flag in flags]
    local = [f"{tmp_path}{flag}" if flag[0] == "/" else flag for flag in local]
    variables = {each["name"]: each["value"] for each in CONTAINER["env"]}
    assert all(each["environment"].keys() == variables.keys() for each in COMPOSED)
    with Service(tmp_path, *local, env=os.environ | variables) as service:
        for host in ("10.1.2.3", *(each["metadata"]["name"] for each in SERVICES)):
            assert service.request("/healthz", headers={"Host": f"{host}:8765"})[0] == 200
        assert service.request("/healthz", headers={"Host": "other.example"})[0] == 403
        assert boldstream("health", service.url.split("//")[1]).stdout == "ready\n"
    # The routines are compiled by the service's user, before the volume hides their folder.
    steps = ("NUMBA_CACHE_DIR=/data/", "USER ", 'RUN ["boldstream", "compile"]', "VOLUME /data")
    assert sorted(steps, key=DOCKERFILE.index) == list(steps)
    (before,) = POD["initContainers"]
    assert (before["image"], before["args"]) == (CONTAINER["image"], ["compile"])
    check = json.loads(re.search(r"^HEALTHCHECK .* CMD (.*)", DOCKERFILE, re.MULTILINE)[1])
    assert check == ["boldstream", "health"]
    assert all(CONTAINER[p]["exec"]["command"] == check for p in ("startupProbe", "livenessProbe"))
    assert health.__defaults__ == (given["--http"].replace("0.0.0.0", "127.0.0.1"),)


def test_one_image_with_every_extra_serves_all_scanners():
    project = tomllib.loads((DEPLOY.parent / "pyproject.toml").read_text())["project"]
    image = f"boldstream:{project['version']}"
    assert '"/src[site]"' in DOCKERFILE and f"-t {image} " in DOCKERFILE
    assert CONTAINER["image"] == image
    for each in COMPOSED:
        # Two builds of one name would race, and a pull could bring a stranger's image.
        assert "build" not in each and (each["image"], each["pull_policy"]) == (image, "never")


def test_a_pod_admits_every_client_that_has_a_key(tmp_path):
    """The keys are laid out as the manifest's own commands and mounts would do it."""
    make_keys(tmp_path / "keys", ["scanner", "stimulus", "eye-tracker"])
    text = (DEPLOY / "kubernetes.yaml").read_text().replace("\\\n#", "")
    stored = {}
    for name, flags in re.findall(r"kubectl create (?:secret generic|configmap) (\S+)(.*)", text):
        paths = [tmp_path / path for path in re.findall(r"--from-file=(\S+)", flags)]
        stored[name] = [file for path in paths for file in [*path.glob("*")] or [path]]
    volumes = {volume["name"]: volume for volume in POD["volumes"]}
    for mount in CONTAINER["volumeMounts"]:
        volume = volumes.get(mount["name"], {})
        if source := volume.get("secret") or volume.get("configMap"):
            assert "items" not in source
            folder = tmp_path / "pod" / mount["mountPath"][1:]
            folder.mkdir(parents=True, exist_ok=True)
            for file in stored[source.get("secretName") or source["name"]]:
                (folder / file.name).symlink_to(file)
    for read in (allowed_keys, as_service, read_token):
        assert read(tmp_path / "pod" / "keys") == read(tmp_path / "keys")
