"""The status page in real Chromium. `SCREENSHOTS=folder` keeps what it looked like."""

import os
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.programs import require
from tests.support.redis_server import Link, RedisServer
from vsbbf_client import Client

NASTY = '<img src=x onerror="alert(1)">&amp; /#?'

expect.set_options(timeout=30_000)


@contextmanager
def visit(server, **device):
    """Fails on a script error, a breach of the policy, a dialog, or a request to elsewhere."""
    executable = require("chromium", "chromium-browser", "google-chrome")
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=executable) as browser,
    ):
        page, faults = browser.new_page(**device), []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: faults.append(dialog))
        page.on("console", lambda line: "Failed to load" in line.text or faults.append(line.text))
        page.on("request", lambda sent: sent.url.startswith(server.url) or faults.append(sent.url))
        assert "default-src 'none'" in page.goto(server.url).headers["content-security-policy"]
        yield page
        assert not faults


def keep(page, name):
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=f"{folder}/{name}.png", full_page=True)


def test_from_the_token_to_a_first_key_by_keyboard_alone(start):
    with visit(server := start("--token", "secret")) as page:
        keys = page.keyboard

        def enter(text):
            keys.type(text)
            keys.press("Enter")

        def tab_to(selector):
            for _ in range(20):
                if page.locator(f"{selector}:focus").count():
                    return
                keys.press("Tab")
            pytest.fail(f"the keyboard does not reach {selector}")

        expect(page.get_by_label("Token")).to_be_focused()
        enter("wrong")
        expect(page.get_by_role("alert")).to_have_text("That token is wrong.")
        enter("secret")
        expect(page.get_by_text("No filters yet")).to_be_visible()
        keep(page, "empty")

        tab_to("#new")
        keys.press("Enter")
        keys.type(NASTY)
        keys.press("Tab")
        keys.type("100B")
        expect(page.locator("#preview")).to_contain_text("does not fit")
        keys.press("Backspace")
        keys.type("k")
        expect(page.locator("#preview")).to_contain_text("100,000then grow")
        keep(page, "create")
        keys.press("Enter")
        expect(page.locator("#name")).to_have_text(NASTY)

        with Client(server.url, "secret") as client:
            client.filter(NASTY).add(NASTY)
        expect(page.locator("#facts")).to_contain_text("Keys1of 100,000")
        tab_to("#keys")
        enter(NASTY)
        keys.type("<b>other</b>")
        tab_to("button[value=query]")
        keys.press("Enter")
        expect(page.locator("#answers li")).to_have_text(
            [f"{NASTY}: may be present", "<b>other</b>: certainly absent"]
        )
        assert page.locator("main img").count() == 0

        server.stop()
        expect(page.get_by_role("alert")).to_have_text("The server does not answer.")


def test_it_draws_to_scale_also_on_a_phone_in_the_dark(start):
    with RedisServer("--enable-debug-command", "yes") as store, Link(store.port) as link:
        link("DEBUG", "POPULATE", 50_000, "user")
        server = start(
            "--memory",
            "64MiB",
            "--no-persist",
            "--follow",
            f"users=redis://127.0.0.1:{store.port}/0?prefix=user:",
        )
        with Client(server.url) as client:
            client.create("blocklist", memory="12MiB").add_many(range(600_000))
            client.create("clicks:last-hour", capacity=10**6, window={"seconds": 3600})
            client.create("sessions", capacity=10_000, on_full="degrade").add_many(range(13_000))
            seen = client.create("seen-urls", capacity=300_000, error_rate=0.001)
            seen.add_many(range(500_000))
            seen.contains_many(range(400_000, 900_000))
        with visit(server, viewport={"width": 1180, "height": 720}) as page:
            expect(page.locator("#name")).to_have_text("blocklist")

            def widths(selector):
                return [each.bounding_box()["width"] for each in page.locator(selector).all()]

            assert widths("#budget-bar > *")[0] / widths("#budget-bar")[0] == pytest.approx(
                12 / 64, abs=0.01
            )
            large, small = widths("#facts .blocks > *")
            assert large / small == pytest.approx(2, abs=0.02)
            page.get_by_role("link", name="users").click()
            expect(page.locator("#facts")).to_contain_text("Live, at most")
            page.get_by_role("link", name="seen-urls").click()
            expect(page.locator("#facts .blocks")).to_have_count(2)
            filled = page.locator("#facts .blocks > * > *").first.bounding_box()["height"]
            assert filled / page.locator("#facts .blocks").first.bounding_box()[
                "height"
            ] == pytest.approx(0.5, abs=0.04)
            page.fill("#keys", "17\nhttps://example.com/new")
            page.get_by_role("button", name="Check").click()
            expect(page.locator("#answers li")).to_have_count(2)
            keep(page, "status-page")

            store.kill()
            page.emulate_media(color_scheme="dark")
            page.set_viewport_size({"width": 360, "height": 740})
            page.get_by_role("link", name="users").click()
            expect(page.locator("#facts")).to_contain_text("Every key is reported present")
            expect(page.locator("body")).to_have_css("background-color", "rgb(16, 19, 24)")
            assert page.locator("html").evaluate("root => root.scrollWidth") == 360
            keep(page, "phone")


def test_ten_thousand_filters_are_searched_and_paged(start):
    server = start("--no-persist", "--resp-port", 0)
    with Link(server.resp_port) as link:
        link.send(*(["BF.ADD", f"Tenant:{n:04}", "key"] for n in range(10_000)))
        assert {link.read() for _ in range(10_000)} == {":1"}
    with visit(server) as page:
        expect(page.locator("#list li")).to_have_count(50)
        expect(page.locator("#legend")).to_contain_text("9,992 other filters")
        page.get_by_role("button", name="Next").click()
        expect(page.locator("#list li").first).to_contain_text("Tenant:0050")
        page.get_by_label("Search by name").fill("ANT:987")
        expect(page.locator("#list li")).to_have_count(10)
        page.locator("#list a").last.focus()
        for _ in range(2):
            page.wait_for_event("requestfinished", lambda sent: "prefix=" in sent.url)
        expect(page.locator("#list a").last).to_be_focused()


def test_another_sites_page_cannot_write(start):
    server, other = start(), start("--no-persist")
    with Client(server.url) as client, visit(other) as page:
        subject = client.create("a", capacity=9)
        foreign = page.context.browser.new_page()
        foreign.goto(f"{other.url}/healthz")
        send = "url => fetch(url, {method: 'POST', mode: 'no-cors', body: 'key'}).then(() => 0)"
        foreign.evaluate(send, f"{server.url}/v1/filters/a/insert")
        assert subject.stats().count == 0
    assert 'code="forbidden"' in server.http.get("/metrics").text


def test_an_exact_filter_is_created_and_loses_a_key(start):
    with visit(server := start()) as page, Client(server.url) as client:
        page.get_by_role("button", name="New filter").click()
        page.get_by_label("Name", exact=True).fill("urls")
        page.get_by_label("Exact").check()
        expect(page.locator("#preview")).to_contain_text("Disk read rate")
        keep(page, "create-exact")
        page.get_by_role("button", name="Create").click()
        expect(page.locator("#list")).to_contain_text("0 of 1M keys, exact")
        client.filter("urls").add_many(range(100_000))
        expect(page.locator("#facts")).to_contain_text("1.551 MiB1 run")
        page.locator("#keys").fill("7\nx")
        page.get_by_role("button", name="Remove").click()
        expect(page.locator("#answers li")).to_have_text(["7: removed", "x: was not there"])
        page.get_by_role("button", name="Check").click()
        expect(page.locator("#answers li")).to_have_text(["7: absent", "x: absent"])
        keep(page, "exact")
        client.create("plain", capacity=100)
        page.get_by_role("link", name="plain").click()
        expect(page.get_by_role("button", name="Remove")).to_be_hidden()
