"""Implements the commands that describe the server: INFO, ROLE, TIME and MODULE LIST.

INFO has the fields that clients and monitoring tools parse, wherever one has a true value here.
"""

import os
import platform
import secrets
import struct
import time
from contextlib import suppress
from typing import TypeAlias

from vsbbf import __version__
from vsbbf.edge.tokens import Role
from vsbbf.errors import NotReadyError
from vsbbf.memory.machine import resident_bytes
from vsbbf.resp.arguments import Arguments
from vsbbf.resp.reader import MAX_OTHER_ARGUMENTS
from vsbbf.resp.replies import Value, Verbatim, shown
from vsbbf.resp.session import Command, Session
from vsbbf.store.results import Lifetimes, ServerStats

# The versions whose behaviour we follow. Clients choose their commands by them.
REDIS_VERSION = "7.2.0"
_BLOOM_VERSION = 20802
MODULES: Value = [{b"name": b"bf", b"ver": _BLOOM_VERSION, b"path": b"", b"args": []}]

_RUN_ID = secrets.token_hex(20)

_Sections: TypeAlias = dict[str, dict[str, object]]


async def _info(session: Session, arguments: Arguments) -> Value:
    sections = _process_sections(session)
    with suppress(NotReadyError):
        stats = await session.store.server_stats()
        for title, fields in _store_sections(stats, session.store.lifetimes()).items():
            sections[title] |= fields
    asked = {shown(argument).lower() for argument in arguments} or {"default"}
    if asked & {"all", "everything", "default"}:
        left_out = set() if asked & {"all", "everything"} else {"Commandstats"}
        asked |= {title.lower() for title in sections.keys() - left_out}
    texts = [
        f"# {title}\r\n" + "".join(f"{key}:{value}\r\n" for key, value in fields.items())
        for title, fields in sections.items()
        if title.lower() in asked
    ]
    return Verbatim("\r\n".join(texts))


def _process_sections(session: Session) -> _Sections:
    """Return the sections that are known even while the filters are being loaded."""
    load, metrics, times = session.context.load, session.context.metrics, os.times()
    calls = {
        name: (sum(latency.counts), latency.total_seconds * 1e6)
        for (protocol, name), latency in metrics.latency.items()
        if protocol == "resp" and any(latency.counts)
    }
    errors = sum(count for (protocol, _), count in metrics.errors.items() if protocol == "resp")
    return {
        "Server": {
            "redis_version": REDIS_VERSION,
            "redis_mode": "standalone",
            "vsbbf_version": __version__,
            "os": f"{platform.system()} {platform.release()} {platform.machine()}",
            "arch_bits": 8 * struct.calcsize("P"),
            "process_id": os.getpid(),
            "run_id": _RUN_ID,
            "tcp_port": session.shared.port,
            "server_time_usec": time.time_ns() // 1000,
        },
        "Clients": {
            "connected_clients": len(load.connections),
            "maxclients": load.limits.max_connections,
            "blocked_clients": 0,
        },
        "Memory": {"used_memory_rss": resident_bytes(), "maxmemory_policy": "noeviction"},
        "Persistence": {"loading": 1},
        "Stats": {
            "total_connections_received": session.shared.connections_received,
            "total_commands_processed": sum(count for count, _ in calls.values()),
            "rejected_connections": load.refused_connections,
            "evicted_keys": 0,
            "total_error_replies": errors,
        },
        "Replication": {"role": "master", "connected_slaves": 0, "master_repl_offset": 0},
        "CPU": {"used_cpu_sys": f"{times.system:.6f}", "used_cpu_user": f"{times.user:.6f}"},
        "Modules": {
            "module": f"name=bf,ver={_BLOOM_VERSION},api=1,filters=0,usedby=[],using=[],options=[]"
        },
        "Commandstats": {
            f"cmdstat_{name}": f"calls={count},usec={usec:.0f},usec_per_call={usec / count:.2f}"
            for name, (count, usec) in calls.items()
        },
        "Cluster": {"cluster_enabled": 0},
        "Keyspace": {},
    }


def _store_sections(stats: ServerStats, lifetimes: Lifetimes) -> _Sections:
    uptime, storage = int(stats.uptime_seconds), stats.storage
    expiring, mean_ms = lifetimes.filters, round(lifetimes.mean_seconds * 1000)
    keyspace = f"keys={stats.filters},expires={expiring},avg_ttl={mean_ms}"
    return {
        "Server": {"uptime_in_seconds": uptime, "uptime_in_days": uptime // 86_400},
        "Memory": {
            "used_memory": stats.used_bytes,
            "used_memory_human": _human(stats.used_bytes),
            "maxmemory": stats.budget_bytes,
            "maxmemory_human": _human(stats.budget_bytes),
        },
        "Persistence": {
            "loading": 0,
            "aof_enabled": int(bool(storage)),
            "aof_rewrite_in_progress": int(bool(storage and storage.snapshot_running)),
            "aof_last_write_status": "err" if storage and storage.error else "ok",
        },
        "Keyspace": {"db0": keyspace} if stats.filters else {},
    }


def _human(size_bytes: int) -> str:
    """Format a size as Redis does, such as 512B or 1.50M."""
    power = min(max(size_bytes.bit_length() - 1, 0) // 10, 4)
    return f"{size_bytes / 1024**power:.2f}{' KMGT'[power]}" if power else f"{size_bytes}B"


async def _role(session: Session, arguments: Arguments) -> Value:
    return [b"master", 0, []]


async def _time(session: Session, arguments: Arguments) -> Value:
    return [b"%d" % part for part in divmod(time.time_ns() // 1000, 10**6)]


async def _modules(session: Session, arguments: Arguments) -> Value:
    return MODULES


COMMANDS = [
    Command("info", _info, Role.READER, 0, MAX_OTHER_ARGUMENTS),
    Command("role", _role, Role.READER, 0, 0),
    Command("time", _time, Role.READER, 0, 0),
    Command("module|list", _modules, Role.READER, 0, 0),
]
