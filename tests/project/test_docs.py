"""The manual's examples run, against a real server, and its links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.support.programs import require
from tests.support.redis_server import RedisServer
from tests.support.server import environment
from vsbbf_client import Client

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "client/README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(r"^```(python|console)\n(.*?)^```", re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda page: page.name
)
def test_examples(page, start, tmp_path):
    server = start("--resp-port", 0)
    path = f"{Path(sys.executable).parent}:{environment()['PATH']}"
    env = environment(VSBBF_URL=server.url, PATH=path, no_proxy="*")

    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    for language, text in EXAMPLE.findall(page.read_text()):
        text = text.replace(":8750", f":{server.port}").replace("6380", str(server.resp_port))
        if language == "python":
            run(sys.executable, "-c", text.replace("Client()", f"Client({server.url!r})"))
            continue
        for command, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", text, re.M):
            for program in re.findall(r"\b(?:curl|redis-cli)\b", command):
                require(program)
            output = run("bash", "-o", "pipefail", "-c", command)
            assert '"code":' not in output
            assert not shown or output.split() == shown.split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_sidecar_examples_have_settings_that_start_a_server(start):
    text = (ROOT / "docs/sidecar.md").read_text()
    compose, pod = map(yaml.safe_load, re.findall(r"^```yaml\n(.*?)^```", text, re.M | re.S))
    settings = compose["services"]["vsbbf"]["environment"]
    in_pod = {each["name"]: each.get("value") for each in pod["spec"]["initContainers"][0]["env"]}
    with RedisServer() as store:
        follow = settings["VSBBF_FOLLOW"].replace("cache:6379", f"127.0.0.1:{store.port}")
        for env in (settings, in_pod):
            server = start(env=env | {"VSBBF_FOLLOW": follow})
            with Client(server.url, env.get("VSBBF_TOKEN")) as client:
                stats = client.stats()
            assert (stats.followed_filters, stats.storage, stats.budget_bytes) == (
                ["users"],
                None,
                1 << 28,
            )
