"""Holds a filter in the command's own memory."""

from typing import Any

from vsbbf.cli.app import ExitError, say
from vsbbf.cli.streaming.target import Answers, Target
from vsbbf.filter.core import Core
from vsbbf.filter.sizing.plan import Plan, check_fits, make_plan
from vsbbf.filter.spec import Spec, parse_spec
from vsbbf.in_process.copying import new_budget
from vsbbf.kernel.keys import digest_list
from vsbbf.scheduling.clock import steady_time
from vsbbf.scheduling.steps import SLICE_KEYS, finish

DEDUPE_CAPACITY = 5_000_000
"""This takes 26 MiB. A smaller start would grow more layers, and each slows every key."""
DEDUPE_ERROR_RATE = 1e-9
"""A false positive drops a line, so this is low enough that most runs never have one."""


class LocalTarget(Target):
    """This is a filter in this process. Only one thread uses it."""

    def __init__(self, label: str, core: Core) -> None:
        self.label, self.core = label, core

    def add_many(self, keys: list[Any]) -> Answers:
        return finish(self.core.insert(digest_list(keys))) if keys else []

    def contains_many(self, keys: list[Any]) -> Answers:
        parts = (keys[at : at + SLICE_KEYS] for at in range(0, len(keys), SLICE_KEYS))
        return b"".join(self.core.query(digest_list(part)) for part in parts)

    @property
    def over_capacity(self) -> bool:
        return self.core.over_capacity

    def warnings(self) -> list[str]:
        text = f"{self.label} is over capacity, so its error rate is higher than planned"
        return [text] if self.over_capacity else []


def plan_locally(spec: dict[str, Any]) -> tuple[Spec, Plan]:
    if spec.get("exact"):
        raise ExitError("an exact filter needs a server: leave out --exact, or give a NAME", 2)
    checked = parse_spec(new_budget().total_bytes, **spec)
    return checked, make_plan(checked)


def create_core(spec: Spec, plan: Plan) -> Core:
    check_fits(spec, plan, budget := new_budget())
    return Core.allocate(plan, budget, steady_time)


def open_in_memory(spec: dict[str, Any]) -> LocalTarget:
    """Make the filter for a `dedupe` that names none."""
    if "memory" not in spec:
        spec = {"capacity": DEDUPE_CAPACITY} | spec
    if not ("memory" in spec and "capacity" in spec):
        spec = {"error_rate": DEDUPE_ERROR_RATE} | spec
    return LocalTarget("the filter in memory", create_core(*plan_locally(spec)))


def say_error_rate(target: LocalTarget) -> None:
    """Say how many new lines `dedupe` may drop, since nothing in its output would show that."""
    core = target.core
    limit = "" if core.on_full == "grow" else f" (for {core.plan.capacity:,} distinct lines)"
    say(
        f"{target.label} has an error rate of {core.error_rate:.2g}, so up to about 1 in "
        f"{1 / core.error_rate:,.0f} new lines is dropped as a repeat{limit}"
    )
