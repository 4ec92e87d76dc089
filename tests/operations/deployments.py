"""Runs the command lines in deploy/ as plain processes, with loopback addresses and temporary paths put in.

Docker, Kubernetes and systemd themselves are not run.
"""

import json
import re
import shlex
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import kubernetes_validate
import yaml

import load
from bench import ROOT, SECRET, Bench, Program, api, expect, output, wait_for

DEPLOY = ROOT / "deploy"


@dataclass
class Machine:
    name: str
    arguments: list[str]
    variables: dict[str, str] = field(default_factory=dict)
    secret_file: str = ""
    """Where the deployment puts the secret."""
    files: dict[str, str] = field(default_factory=dict)
    """Other files that it installs, by path."""


class Site:
    """Machines that know each other by the first label of their names."""

    def __init__(self, bench: Bench) -> None:
        self.bench = bench
        self.ports: dict[tuple[str, int], int] = {}

    def port(self, machine: str, port: int) -> int:
        if (machine, port) not in self.ports:
            self.ports[machine, port] = self.bench.reserve_port()
        return self.ports[machine, port]

    def start(self, machine: Machine) -> Program:
        # As written, for the parser alone.
        output(self.bench.binary, *machine.arguments, "--help", environment=machine.variables)
        home = self.bench.directory / machine.name
        home.mkdir(exist_ok=True)

        def address(found: re.Match[str]) -> str:
            host, port = found[1], int(found[2])
            if host in ("0.0.0.0", "127.0.0.1"):
                return f"{host}:{self.port(machine.name, port)}"
            return f"127.0.0.1:{self.port(host.split('.')[0], port)}"

        def here(text: str) -> str:
            for path in (path for path in machine.files if text.endswith(f"={path}")):
                (home / Path(path).name).write_text(here(machine.files[path]))
                text = text.replace(path, Path(path).name)
            text = text.replace(machine.secret_file, str(self.bench.secret_file)) if machine.secret_file else text
            return re.sub(r"([\w.-]+):(\d+)", address, text.replace("/var/lib/hashmask", str(home)))

        variables = {name: here(value) for name, value in machine.variables.items()}
        return self.bench.start(self.bench.binary, *map(here, machine.arguments), variables=variables, home=home)

    def serve(self, nodes: list[Machine], proxy: Machine) -> list[Program]:
        """Starts them all at once. They must make one cluster, which holds an item."""
        programs = [self.start(machine) for machine in [*nodes, proxy]]
        for program in programs:
            program.await_ok("readyz")
        status = api(programs[-1].url("api/status"), token=SECRET)
        expect([node["state"] for node in status["nodes"]] == ["up"] * len(nodes), status)
        check_stores(programs[-1])
        return programs


def check_stores(proxy: Program) -> None:
    with load.connect(proxy.address("proxy")) as client:
        expect(client.set("key", b"value") and client.get("key") == b"value", "the item was not kept")


def docker(bench: Bench) -> str:
    text = (DEPLOY / "Dockerfile").read_text()
    [rust] = re.findall(r'rust-version = "(.*)"', (ROOT / "Cargo.toml").read_text())
    expect(f"FROM rust:{rust}-" in text, f"the Dockerfile should build with Rust {rust}")
    [command] = re.findall(r"^CMD (.*)", text, re.MULTILINE)
    any_ports = {"HASHMASK_NODE_PORT": "0", "HASHMASK_ADMIN": "127.0.0.1:12211"}
    check_stores(Site(bench).start(Machine("container", json.loads(command), any_ports)))
    return "the image's default command serves"


def compose(bench: Bench) -> str:
    services, site = yaml.safe_load((DEPLOY / "compose.yml").read_text())["services"], Site(bench)
    *nodes, proxy = [
        Machine(name, service["command"], service["environment"], f"/run/secrets/{service['secrets'][0]}")
        for name, service in services.items()
        if "build" in service
    ]
    admins = {program.address("admin") for program in site.serve(nodes, proxy)}
    targets = re.findall(r'"([\w-]+):(\d+)"', (DEPLOY / "prometheus.yml").read_text())
    expect({f"127.0.0.1:{site.port(name, int(port))}" for name, port in targets} == admins, "wrong scrape targets")
    mounts = [volume.split(":")[0] for service in services.values() for volume in service.get("volumes", [])]
    expect(all((DEPLOY / mount).exists() for mount in mounts if mount.startswith(".")), mounts)
    return "its nodes and proxy make a cluster, at the addresses that Prometheus scrapes"


def pod(name: str, spec: dict[str, Any], container: dict[str, Any]) -> Machine:
    fields = {"metadata.name": name, "metadata.namespace": "default"}
    variables = {
        entry["name"]: entry.get("value") or fields[entry["valueFrom"]["fieldRef"]["fieldPath"]]
        for entry in container.get("env", [])
    }
    arguments = [re.sub(r"\$\((\w+)\)", lambda found: variables[found[1]], text) for text in container["args"]]
    [volume] = [volume["name"] for volume in spec["volumes"] if "secret" in volume]
    [mount] = [mount["mountPath"] for mount in container["volumeMounts"] if mount["name"] == volume]
    return Machine(name, arguments, variables, f"{mount}/secret")


def kubernetes(bench: Bench) -> str:
    files = sorted((DEPLOY / "kubernetes").iterdir())
    objects = {found["kind"]: found for file in files for found in yaml.safe_load_all(file.read_text())}
    for found in objects.values():
        kubernetes_validate.validate(found, "1.33", strict=True)
    node_spec, proxy_spec = (objects[kind]["spec"]["template"]["spec"] for kind in ("StatefulSet", "Deployment"))
    node, sidecar, site = node_spec["containers"][0], proxy_spec["initContainers"][0], Site(bench)
    pods = [pod(f"hashmask-{index}", node_spec, node) for index in range(4)]
    *running, proxy = site.serve(pods[:3], pod("application", proxy_spec, sidecar))

    for name, container, program in [("hashmask-0", node, running[0]), ("application", sidecar, proxy)]:
        ports = {port["name"]: port["containerPort"] for port in container["ports"]}
        for probe in (container[key]["httpGet"] for key in container if key.endswith("Probe")):
            expect(program.address("admin").endswith(f":{site.port(name, ports[probe['port']])}"), probe)
            program.await_ok(probe["path"])

    with load.connect(proxy.address("proxy")) as client:
        client.set_many(items := dict.fromkeys(load.KEYS[:1000], b"value"))
        # A rolling update waits for nothing but the readiness probe.
        for index in reversed(range(3)):
            running[index].terminate()
            running[index] = site.start(pods[index])
            running[index].await_ok(node["readinessProbe"]["httpGet"]["path"])
        # Scaling up and down, as docs/deploying.md says to.
        (extra := site.start(pods[3])).await_ok("readyz")
        leaving = {"node": extra.address("node")}
        api(proxy.url("api/weight"), {**leaving, "weight": 0}, token=SECRET)
        extra.terminate()
        wait_for("the node to be down", lambda: "down" in str(api(proxy.url("api/status"), token=SECRET)["nodes"]))
        expect(len(api(proxy.url("api/forget"), leaving, token=SECRET)["nodes"]) == 3, "the node was not forgotten")
        expect(client.get_many(items) == items, "items were lost")
    return f"{len(objects)} objects fit the schema; a rolling update and scaling up and down lose no item"


def unit(bench: Bench, role: str, host: str) -> Machine:
    text = (DEPLOY / f"systemd/hashmask-{role}.service").read_text()
    copy = bench.folder() / f"hashmask-{role}.service"
    copy.write_text(text.replace("/usr/local/bin/hashmask", str(bench.binary)))
    expect(copy.name not in (complaints := output("systemd-analyze", "verify", copy)), complaints)
    settings = dict(re.findall(r"^(\w+)=(.*)", text, re.MULTILINE))
    files = {f"/etc/hashmask/{file.name}": file.read_text() for file in (DEPLOY / "systemd").iterdir()}
    environment = files[settings["EnvironmentFile"]] if "EnvironmentFile" in settings else ""
    environment = environment.replace("ADVERTISE=cache-1", f"ADVERTISE={host}")
    arguments = shlex.split(settings["ExecStart"].replace("%S", "/var/lib"))[1:]
    variables = dict(re.findall(r"^(\w+)=(.*)", environment, re.MULTILINE))
    return Machine(host, arguments, variables, f"%d/{settings['LoadCredential'].split(':')[0]}", files)


def systemd(bench: Bench) -> str:
    output(bench.binary, "check", DEPLOY / "systemd/proxy.toml")
    Site(bench).serve([unit(bench, "node", f"cache-{number}") for number in (1, 2, 3)], unit(bench, "proxy", "web"))
    return "the units verify, and their commands make a cluster"


def manual(bench: Bench) -> str:
    page = output("man", "--warnings", "--local-file", "-", stdin=output(bench.binary, "man"))
    expect("warning:" not in page and "HASHMASK CLUSTER DRAIN" in page and "--move-rate" in page, page)
    complete = 'COMP_WORDS=(hashmask cluster dr); COMP_CWORD=2; _hashmask hashmask dr cluster; echo "${COMPREPLY[@]}"'
    offered = output("bash", stdin=output(bench.binary, "completions", "bash") + complete)
    expect(offered == "drain\n", offered)
    return "man formats the page, and bash completes a verb"
