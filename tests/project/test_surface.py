"""What programs may rely on. `surface.txt` may gain names, and never loses one."""

import dataclasses
import inspect
from pathlib import Path

import typer

import vsbbf
import vsbbf_client
from vsbbf.cli.main import app
from vsbbf.http.problems import STATUS_BY_CODE

GOLDEN = Path(__file__).with_name("surface.txt")


def python_surface(package):
    for name in package.__all__:
        kind, path = getattr(package, name), f"{package.__name__}.{name}"
        yield path
        if dataclasses.is_dataclass(kind):
            yield f"{path}: {' '.join(field.name for field in dataclasses.fields(kind))}"
        elif inspect.isfunction(kind):
            yield f"{path}({', '.join(inspect.signature(kind).parameters)})"
        elif inspect.isclass(kind):
            bases = [kind] if issubclass(kind, Exception) else kind.__mro__[:-1]
            members = {k: v for base in reversed(bases) for k, v in vars(base).items()}
            for member, value in members.items():
                if member == "__init__" or not member.startswith("_"):
                    function = getattr(value, "__func__", value)
                    yield f"{path}.{member}{arguments(function) if callable(function) else ''}"


def arguments(function):
    _, *parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def command_surface():
    for name, command in typer.main.get_command(app).commands.items():
        names = (flag for each in command.params for flag in (*each.opts, *each.secondary_opts))
        yield " ".join(["vsbbf", name, *(flag for flag in names if flag.startswith("-"))])


def http_surface(http):
    document = http.get("/openapi.json").json()
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            names = (each["name"] for each in operation.get("parameters", []))
            yield " ".join([method.upper(), path, operation["operationId"], *names])
    for name, schema in document["components"]["schemas"].items():
        yield " ".join([f"schema {name}:", *schema.get("properties", [])])
    yield from (f"error {code} {status}" for code, status in STATUS_BY_CODE.items())


def test_nothing_is_promised_or_withdrawn_by_accident(http):
    python = [*python_surface(vsbbf), *python_surface(vsbbf_client)]
    assert {*python, *command_surface(), *http_surface(http)} == {*GOLDEN.read_text().splitlines()}
