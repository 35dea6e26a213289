"""The compose files, as far as that goes without a Docker engine."""

import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from vsbbf.server.cluster_setup import parse_shards

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(("name", "shard_count"), [("two-copies", 1), ("cluster", 16)])
def test_each_shard_is_held_twice_and_nats_accepts_its_settings(name, shard_count):
    compose = yaml.safe_load((ROOT / f"docker-compose.{name}.yml").read_text())
    nodes = [each["environment"] for each in compose["services"].values() if "build" in each]
    assert {int(each.get("VSBBF_SHARD_COUNT", 16)) for each in nodes} == {shard_count}
    held = [parse_shards(each.get("VSBBF_SHARDS", "all"), shard_count) for each in nodes]
    assert sorted(shard for each in held for shard in each) == sorted([*range(shard_count)] * 2)

    servers = [each for each in compose["services"].values() if "image" in each]
    assert len(servers) == 3
    for server in servers:
        (source, target, _), (volume, _) = (each.split(":") for each in server["volumes"])
        assert (server["command"], volume in compose["volumes"]) == (["--config", target], True)
        command = [Path(sys.executable).with_name("nats-server"), "-t", "--config", ROOT / source]
        subprocess.run(command, env=server["environment"], check=True)
