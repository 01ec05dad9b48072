"""`ryu-manager controller.app` as a user starts it, with no switches."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from urllib.request import ProxyHandler, build_opener

import pytest

OWN_APP = """
from ryu import cfg
from ryu.base import app_manager
from ryu.ofproto import ofproto_v1_3

class Mine(app_manager.RyuApp):
    OFP_VERSIONS = [ofproto_v1_3.OFP_VERSION]

    def start(self):
        super().start()
        self.logger.info("my app says %s", cfg.CONF.greeting)
"""
OWN_FLAGS = "from ryu import cfg\ncfg.CONF.register_cli_opt(cfg.StrOpt('greeting'))\n"


def listener():
    return socket.create_server(("127.0.0.1", 0), reuse_port=True)


def launch(folder, *arguments, settings=None, openflow=None):
    """Returns the process and its API's port."""
    with listener() as first, listener() as second:
        api, free = first.getsockname()[1], second.getsockname()[1]
    env = {name: value for name, value in os.environ.items() if not name.startswith("STEADYFLOW_")}
    if settings is not None:
        (folder / "settings.yaml").write_text(settings)
        env["STEADYFLOW_CONFIG"] = "settings.yaml"
    ports = ["--ofp-tcp-listen-port", str(openflow or free), "--wsapi-port", str(api)]
    command = [sys.executable, "-m", "controller.launcher", *ports, "controller.app", *arguments]
    return subprocess.Popen(command, cwd=folder, env=env, stderr=subprocess.PIPE, text=True), api


def test_it_runs_with_ryus_flags_beside_another_app_and_ends_on_ctrl_c(tmp_path):
    (tmp_path / "mine.py").write_text(OWN_APP)
    (tmp_path / "my_flags.py").write_text(OWN_FLAGS)
    flags = ["--observe-links", "--user-flags", "my_flags.py", "--greeting", "hello", "--pid-file", "pid"]
    process, port = launch(tmp_path, "mine.py", "ryu.topology.switches", *flags)
    try:
        health = None
        while health is None and process.poll() is None:
            try:
                health = json.load(build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/v1/health"))
            except OSError:
                time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        log = process.communicate(timeout=60)[1]
    finally:
        process.kill()
    assert (process.returncode, health["ready"], health["switches"]) == (0, False, 0), log
    assert (tmp_path / "pid").read_text() == str(process.pid)
    assert "my app says hello" in log
    assert not any(noise in log for noise in ("Traceback", "eprecat", "RLock"))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("version: 1\npolcy: mcfp\n", "settings.yaml:2: polcy: unknown key 'polcy'; did you mean 'policy'?"),
        ("api_host: 0.0.0.0\n", "needs a token"),
    ],
)
def test_bad_settings_stop_it_with_one_line(tmp_path, settings, message):
    process, _ = launch(tmp_path, settings=settings)
    log = process.communicate(timeout=120)[1]
    assert (process.returncode, message in log.splitlines()[-1]) == (2, True), log
    assert [path.name for path in tmp_path.iterdir()] == ["settings.yaml"]


def test_it_does_not_share_its_port_with_another_controller(tmp_path):
    with listener() as taken:
        process, _ = launch(tmp_path, openflow=taken.getsockname()[1])
        log = process.communicate(timeout=120)[1]
    assert (process.returncode, "cannot listen for switches" in log) == (1, True), log
