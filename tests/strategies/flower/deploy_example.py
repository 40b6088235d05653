"""Run the example on a SuperLink and three SuperNodes, and kill one node once the first round is booked.

Usage: python deploy_example.py APP FOLDER. The ledger and the logs go to FOLDER.
"""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

NODE_CONFIGS = ["partition-id=0", "partition-id=1 gain-db=-105", "partition-id=2 f-max-hz=1e9"]
# A node is given up after two missed heartbeats. No option sets the shortest interval that Flower allows.
QUICK_SUPERNODE = """
from flwr.common import constant
from flwr.supercore import heartbeat
from flwr.supernode import fleet_http_connection
from flwr.supernode.cli import flower_supernode

for module in (heartbeat, fleet_http_connection):
    module.HEARTBEAT_DEFAULT_INTERVAL = constant.HEARTBEAT_MIN_INTERVAL
flower_supernode()
"""


def free_ports(count):
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [str(each.getsockname()[1]) for each in sockets]


def kill(process):
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(process.pid)
        for each in [parent, *parent.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                each.kill()


def main(app, folder):
    started = []

    def start(name, *command):
        with (folder / f"{name}.log").open("w") as log:
            started.append(subprocess.Popen(command, stdout=log, stderr=subprocess.STDOUT))
        return started[-1]

    def wait_for(what, has_happened):
        give_up = time.monotonic() + 180
        while not has_happened():
            if time.monotonic() > give_up or any(process.poll() is not None for process in started):
                sys.exit(f"Gave up waiting for {what}.")
            time.sleep(0.05)

    link_port, *node_ports = free_ports(4)
    address, ledger = f"127.0.0.1:{link_port}", folder / "ledger.csv"
    home = Path(os.environ["FLWR_HOME"])
    home.mkdir(exist_ok=True)
    (home / "config.toml").write_text(
        f'[superlink]\ndefault = "deployment"\n'
        f'[superlink.deployment]\naddress = "{address}"\ninsecure = true\n'
    )

    def link_listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", int(link_port))) == 0

    def all_online():
        command = ["flwr", "supernode", "list", "deployment", "--format", "json"]
        nodes = json.loads(subprocess.run(command, capture_output=True).stdout).get("nodes", [])
        return sum(node["status"] == "online" for node in nodes) == len(NODE_CONFIGS)

    try:
        start("superlink", "flower-superlink", "--insecure", "--port", link_port)
        wait_for("the SuperLink", link_listens)
        supernode = [sys.executable, "-c", QUICK_SUPERNODE, "--insecure", "--superlink", address]
        nodes = [
            start(f"supernode-{port}", *supernode, "--port", port, "--node-config", config)
            for port, config in zip(node_ports, NODE_CONFIGS, strict=True)
        ]
        wait_for("the SuperNodes", all_online)
        run = start("run", "flwr", "run", app, "deployment", "--stream", "-c", f"ledger-dir='{folder}'")
        wait_for("the first round", lambda: ledger.exists() and "\n1," in ledger.read_text())
        # Round 2 is on its way by now, and a node needs longer than this just to start its ClientApp.
        time.sleep(0.3)
        kill(nodes[2])
        return run.wait()
    finally:
        for process in started:
            kill(process)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], Path(sys.argv[2])))
