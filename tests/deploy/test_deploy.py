"""The files in deploy/, put to the programs that will read them."""

import json
import re
import shutil
import socket
import subprocess
import urllib.parse
import urllib.request
from pathlib import Path

import pytest
import yaml

from boldstream.service.cli.health import health
from boldstream.service.protocols.design_check import check_design
from boldstream.service.protocols.load import load_folder
from boldstream.service.server.config import load_config
from boldstream.streaming import Sender
from tests import scans
from tests.end_to_end.harness import COMMAND, Service, boldstream, wait_for

DEPLOY = Path(__file__).parents[2] / "deploy"


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"needs {program}")


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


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
def test_prometheus_scrapes_the_service_and_answers_every_query(tmp_path):
    boldstream("keys", tmp_path / "keys", "--client", "scanner")
    shutil.copy(tmp_path / "keys" / "token", tmp_path / "boldstream.token")
    rules = Path(shutil.copy(DEPLOY / "prometheus" / "alerts.yml", tmp_path)).read_text()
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
        targets = settings["scrape_configs"][0]["static_configs"]
        targets[:] = [targets[0] | {"targets": [service.url.split("//")[1]]}]
        (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(settings))
        flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb"]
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
            finally:
                prometheus.terminate()


def test_the_container_files_agree_with_the_service(tmp_path):
    """No container engine runs here, so the image's own command is run without one."""
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    for line in re.findall(r"^COPY (?!--)(.*) \S+$", dockerfile, re.MULTILINE):
        assert all((DEPLOY.parent / name).exists() for name in line.split())
    _, *flags = json.loads(re.search(r"^CMD (.*)", dockerfile, re.MULTILINE)[1])
    given = dict(zip(flags[::2], flags[1::2], strict=True))
    ports = {int(given[flag].rpartition(":")[2]) for flag in ("--input", "--output", "--http")}
    stateful, *services = yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
    (container,) = stateful["spec"]["template"]["spec"]["containers"]
    assert {port["containerPort"] for port in container["ports"]} == ports
    assert len(services) == stateful["spec"]["replicas"]
    assert given["--keys"] in {mount["mountPath"] for mount in container["volumeMounts"]}
    for each in yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"].values():
        assert {int(port.split(":")[1]) for port in each["ports"]} == ports
    boldstream("keys", tmp_path / "keys")
    local = [re.sub(r"0\.0\.0\.0:\d+", "127.0.0.1:0", flag) for flag in flags]
    with Service(tmp_path, *(f"{tmp_path}{f}" if f[0] == "/" else f for f in local)) as service:
        assert service.request("/healthz", headers={"Host": "10.1.2.3:8765"})[0] == 200
        assert boldstream("health", service.url.split("//")[1]).stdout == "ready\n"
    # The routines are compiled by the service's user, before the volume hides their folder.
    steps = ("NUMBA_CACHE_DIR=/data/", "USER ", 'RUN ["boldstream", "compile"]', "VOLUME /data")
    assert sorted(steps, key=dockerfile.index) == list(steps)
    (before,) = stateful["spec"]["template"]["spec"]["initContainers"]
    assert (before["image"], before["args"]) == (container["image"], ["compile"])
    check = json.loads(re.search(r"^HEALTHCHECK .* CMD (.*)", dockerfile, re.MULTILINE)[1])
    assert check == ["boldstream", "health"]
    assert all(container[p]["exec"]["command"] == check for p in ("startupProbe", "livenessProbe"))
    assert health.__defaults__ == (given["--http"].replace("0.0.0.0", "127.0.0.1"),)
