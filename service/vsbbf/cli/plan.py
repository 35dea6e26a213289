"""Implements `vsbbf plan`, which shows what a spec would build beside the powers of two."""

import dataclasses
from collections.abc import Mapping

from vsbbf.cli.output import percent, print_json, print_table
from vsbbf.disk.format.run_blocks import count_blocks
from vsbbf.filter.sizing import maths
from vsbbf.filter.sizing.plan import make_plan
from vsbbf.filter.spec import parse_spec
from vsbbf.kernel.exact_layout import RUN_BLOCK_BYTES
from vsbbf.memory.machine import memory_limit_bytes
from vsbbf.store.results import preview
from vsbbf.units import format_size


def run(wanted: Mapping[str, object], as_json: bool) -> None:
    machine_bytes = memory_limit_bytes()
    plan = make_plan(parse_spec(machine_bytes, **wanted))
    built, bits = preview(plan, machine_bytes), plan.layer_bits
    up_bits, down_bits = 1 << (bits - 1).bit_length(), 1 << bits.bit_length() - 1
    up_bytes, down_bytes = (plan.slots * each // 8 for each in (up_bits, down_bits))
    down_hashes = maths.best_hashes(down_bits, plan.capacity)
    down_rate = maths.union(
        [maths.expected_error_rate(down_bits, down_hashes, plan.capacity)] * plan.slots
    )
    if as_json:
        rounded = {"up_bytes": up_bytes, "down_bytes": down_bytes, "down_error_rate": down_rate}
        print_json(dataclasses.asdict(built) | {"power_of_two": rounded})
        return

    copies = f", in each of {plan.slots} generations" if plan.window else ""
    rows = [
        (
            "memory",
            f"{format_size(built.memory_bytes)} ({built.memory_bytes:,} bytes), "
            f"{built.bits_per_key:.2f} bits a key",
        ),
        ("capacity", f"{built.capacity:,} keys, then {built.on_full}"),
        (
            "disk read rate" if plan.exact else "error rate",
            f"{percent(built.error_rate)} planned, {percent(built.expected_error_rate)} expected "
            "at capacity",
        ),
        ("hashes", f"{built.hashes:.4g}"),
        ("blocks", f"{len(built.blocks)}{copies}"),
    ]
    if plan.exact:
        disk_bytes = count_blocks(plan.capacity) * RUN_BLOCK_BYTES
        rows.append(("disk", f"{format_size(disk_bytes)} at capacity, twice that during a merge"))
    if up_bits == bits:
        rows.append(("power of two", "it is one"))
    else:
        rows += [
            (
                "power of two",
                f"rounding up: {format_size(up_bytes)}, {up_bits / bits - 1:.0%} more memory",
            ),
            ("", f"rounding down: {format_size(down_bytes)}, {percent(down_rate)} error"),
        ]
    print_table(rows)
    print()
    blocks = (
        (f"2^{block.bits.bit_length() - 1}", format_size(block.bits // 8), f"{block.hashes:.3g}")
        for block in built.blocks
    )
    print_table(blocks, ["block bits", "size", "hashes"])
