"""What can be checked of the deployment files without a container engine or a cluster."""

import re
import subprocess
import tomllib

import pytest
from kubernetes_validate import validate

from fieldcast.stream.config.load import load_config
from fieldcast.stream.formats.areas import load_area
from tests.deploy.shipped import DEPLOY, adapted, documents
from tests.support.brokers import SCRIPTS
from tests.support.needs import ROOT, program

(KUSTOMIZATION,) = documents("kubernetes/kustomization.yaml")
RESOURCES = [it for name in KUSTOMIZATION["resources"] for it in documents(f"kubernetes/{name}")]
(COMPOSE,) = documents("compose/compose.yaml")
CONFIGS = sorted(DEPLOY.rglob("*.toml"))


def named(resource):
    return f"{resource['kind']}/{resource['metadata']['name']}"


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: str(path.relative_to(DEPLOY)))
def test_a_shipped_config_loads_and_keeps_its_state_in_the_volume(path):
    config = load_config(path)
    assert config.state.dir.is_relative_to("/var/lib/fieldcast")
    for name, settings in config.areas.items():
        assert len(load_area(name, settings, config.dask).stations) == 3


@pytest.mark.parametrize("resource", RESOURCES, ids=named)
def test_a_manifest_fits_the_kubernetes_schema(resource):
    assert validate(resource, "1.33", strict=True) == "1.33"


def test_each_pod_has_a_config_and_each_area_one_pod():
    (pods,) = [it for it in RESOURCES if named(it) == "StatefulSet/fieldcast"]
    files = {name for it in KUSTOMIZATION["configMapGenerator"] for name in it["files"]}
    folder = DEPLOY / "kubernetes"
    assert files == {f"config/{path.name}" for path in (folder / "config").iterdir()}
    configs = [folder / f"config/fieldcast-{i}.toml" for i in range(pods["spec"]["replicas"])]
    assert [area for path in configs for area in load_config(path).areas] == ["city", "coast"]


def test_every_service_selects_pods_that_have_its_ports_and_are_not_root():
    pods = [it["spec"]["template"] for it in RESOURCES if "template" in it["spec"]]
    assert [pod["spec"]["securityContext"]["runAsUser"] for pod in pods] == [10001] * 4
    for service in (it["spec"] for it in RESOURCES if it["kind"] == "Service"):
        (pod,) = [p for p in pods if service["selector"].items() <= p["metadata"]["labels"].items()]
        ports = {port["containerPort"] for port in pod["spec"]["containers"][0]["ports"]}
        assert {port["port"] for port in service["ports"]} <= ports


def test_the_image_is_this_release_and_has_what_the_build_reads():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    assert KUSTOMIZATION["images"][0]["newTag"] == project["project"]["version"]
    assert re.findall(r"^USER (.*)", dockerfile, re.M) == ["10001:10001"]
    extras = re.search("ARG EXTRAS=(.*)", dockerfile)[1].split(",")
    assert set(extras) <= set(project["project"]["optional-dependencies"])
    allowed = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.M)
    linked = [link.resolve().name for link in (ROOT / "src/fieldcast").iterdir()]
    needed = ["src", *linked, project["project"]["readme"]]
    assert set(allowed) == {*needed, "LICENSE", "pyproject.toml", "requirements.lock"}


def test_compose_publishes_on_loopback_and_mounts_what_exists():
    for service in COMPOSE["services"].values():
        for port in service["ports"]:
            assert re.match(r"(\$\{\w+:-)?127\.0\.0\.1", port)
        for source in (volume.split(":")[0] for volume in service["volumes"]):
            assert source in COMPOSE["volumes"] or (DEPLOY / "compose" / source).exists()


def test_systemd_accepts_the_unit(tmp_path):
    unit = tmp_path / "fieldcast.service"
    unit.write_text(adapted("systemd/fieldcast.service", {"/opt/fieldcast/bin": SCRIPTS}))
    command = [program("systemd-analyze"), "verify", unit]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "fieldcast.service" not in result.stderr
