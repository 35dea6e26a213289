"""The flags of `vsbbf serve`."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from vsbbf.limits import Limits
from vsbbf.units import format_size

DEFAULT_DATA_DIR = Path("vsbbf-data")

_LIMITS = Limits()


class FsyncMode(StrEnum):
    always = "always"
    everysec = "everysec"


def _size(size_bytes: int) -> str:
    return format_size(size_bytes).replace(" ", "")


@dataclass(frozen=True, repr=False)  # it holds secrets
class Settings:
    memory: Annotated[
        str, Option(help="The RAM budget: 750MB, 1.5GiB, or a share of the machine's.")
    ] = "50%"
    host: Annotated[str, Option(help="The address to listen on.")] = "127.0.0.1"
    port: Annotated[int, Option(help="0 picks a free one.", min=0, max=65535)] = 8750
    socket: Annotated[Path | None, Option(help="Listen on this Unix socket instead of a port.")] = (
        None
    )
    resp_port: Annotated[
        int | None,
        Option(help="Also speak the Redis protocol, on this port.", min=0, max=65535),
    ] = None
    follow: Annotated[
        list[str] | None,
        Option(
            help="Mirror a Redis: users=redis://host:6379/0?prefix=user: Repeatable.",
            metavar="NAME=URL",
        ),
    ] = None

    data_dir: Annotated[Path, Option(help="Where filters are kept.")] = DEFAULT_DATA_DIR
    no_persist: Annotated[bool, Option("--no-persist", help="Keep filters in memory only.")] = False
    fsync: Annotated[
        FsyncMode, Option(help="everysec may lose a second of inserts to a power cut.")
    ] = FsyncMode.always
    snapshot_after: Annotated[
        str, Option(help="The least size of the log that starts a snapshot.")
    ] = "128MiB"
    skip_damaged: Annotated[
        bool, Option("--skip-damaged", help="Start without the filters that are damaged.")
    ] = False

    cluster: Annotated[
        str | None,
        Option(help="Join a cluster on these NATS servers: nats://a,nats://b", metavar="URLS"),
    ] = None
    shards: Annotated[str, Option(help="The shards that this node holds: 0-7,12, all or none.")] = (
        "all"
    )
    shard_count: Annotated[int, Option(help="The cluster's shards, for good.", min=1, max=256)] = 16
    cluster_name: Annotated[str, Option(help="Keeps clusters on the same NATS apart.")] = "vsbbf"
    nats_creds: Annotated[Path | None, Option(help="A NATS credentials file.")] = None
    nats_ca_file: Annotated[Path | None, Option(help="The authority to trust for NATS.")] = None
    nats_cert: Annotated[Path | None, Option(help="A PEM certificate and key to show to NATS.")] = (
        None
    )

    token: Annotated[str | None, Option(help="The bearer token for everything.")] = None
    token_file: Annotated[Path | None, Option(help="A file that holds --token.")] = None
    read_token: Annotated[str | None, Option(help="A token for queries and stats.")] = None
    read_token_file: Annotated[Path | None, Option(help="A file that holds --read-token.")] = None
    no_auth: Annotated[
        bool, Option("--no-auth", help="Listen beyond loopback without a token.")
    ] = False
    allow_host: Annotated[
        list[str] | None, Option(help="A host name to answer to without a token. Repeatable.")
    ] = None
    tls_cert: Annotated[Path | None, Option(help="A PEM certificate chain.")] = None
    tls_key: Annotated[Path | None, Option(help="Its key, if not in that file.")] = None

    max_body: Annotated[str, Option(help="A batch's size.")] = _size(_LIMITS.max_body_bytes)
    max_batch_keys: Annotated[int, Option(help="Keys in a batch.", min=1)] = _LIMITS.max_batch_keys
    max_key_size: Annotated[str, Option(help="A key's size.")] = _size(_LIMITS.max_key_bytes)
    max_json_depth: Annotated[int, Option(help="Levels of JSON.", min=2, max=128)] = (
        _LIMITS.max_json_depth
    )
    max_filters: Annotated[int, Option(help="Filters.", min=1)] = _LIMITS.max_filters
    max_in_flight: Annotated[str, Option(help="The memory of all requests under way.")] = _size(
        _LIMITS.max_in_flight_bytes
    )
    max_connections: Annotated[int, Option(help="Open connections.", min=1)] = (
        _LIMITS.max_connections
    )
    max_metric_filters: Annotated[int, Option(help="Filters with metrics of their own.", min=0)] = (
        _LIMITS.max_metric_filters
    )
    idle_timeout: Annotated[
        float, Option(help="Seconds that a connection may be idle.", min=0.1)
    ] = _LIMITS.idle_timeout_seconds
    resp_idle_timeout: Annotated[
        float | None, Option(help="The same on the Redis port, after AUTH.", min=0.1)
    ] = None
    slow_timeout: Annotated[
        float, Option(help="Seconds for each MiB of a request or an answer.", min=0.1)
    ] = _LIMITS.slow_timeout_seconds
