"""The dashboard in real Chromium, against the real lab.

Set STEADYFLOW_SCREENSHOTS to a folder to keep pictures of what the tests see.
"""

import os
import re
import shutil
import threading
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from emulation.audience import Audience
from optimizer.files import load_network

QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"]
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def lab(start_shared_lab):
    network = load_network("sndlib/nobel-us", capacity_mbps=10, delay_ms=0, cores=32).network
    lab, done = start_shared_lab(network), threading.Event()

    def keep_sending():
        audience = Audience(lab)
        while not done.is_set():
            audience.tick()

    thread = threading.Thread(target=keep_sending)
    thread.start()
    yield lab
    done.set()
    thread.join()


@pytest.fixture(scope="module")
def browser(lab):
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)


@pytest.fixture
def page(lab, browser):
    page = browser.new_page(viewport={"width": 1440, "height": 860})
    errors, requests = [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(lab.api.url)
    expect(page.locator("#connection")).to_have_text("● Connected")
    yield page
    page.close()
    for service in lab.api.services():
        lab.api.remove(service["id"])
    assert (errors, [url for url in requests if not url.startswith(lab.api.url)]) == ([], [])


def snap(page, name):
    if folder := os.environ.get("STEADYFLOW_SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"{name}.png")


def add(page, name, src, dst, mbps, guarantee="migratable", functions=""):
    form = page.locator("#add")
    for label, text in (("Name", name), ("Mbit/s", str(mbps)), ("Functions", functions)):
        form.get_by_label(label).fill(text)
    for field, choice in (("src", src), ("dst", dst), ("guarantee", guarantee)):
        form.locator(f"[name={field}]").select_option(choice)
    form.get_by_label("Name").press("Enter")
    expect(page.locator("#answer")).to_contain_text(re.compile(f"{re.escape(name)} runs on|✕"))


def link(page, a, b):
    return page.get_by_role("button", name=re.compile(f"^Link ({a} – {b}|{b} – {a}):"))


def test_add_a_flow_cut_its_link_and_see_the_backup_take_over(lab, page):
    add(page, "web", "San-Diego", "Atlanta", 1, functions="FW, TM")
    expect(page.locator("#live-map .functions", has_text="FW")).to_have_count(1)
    add(page, "video", "Seattle", "Princeton", 6, "survivable")
    a, b = lab.api.service("video")["tunnels"][0]["path"][1:3]
    now, lost = (page.locator("#services tr", has_text="video").locator(part) for part in (".now", ".lost"))
    expect(now).to_have_text(re.compile(r"^5\.\d"))
    expect(lost).to_have_text("0")

    link(page, a, b).press("Enter")
    page.keyboard.press("Enter")  # the focus has moved to "What if it fails?"
    expect(page.locator("#consequences")).to_contain_text("video goes on")
    snap(page, "what-if")
    page.get_by_role("button", name="Cut it").click()
    expect(page.locator("#log")).to_contain_text("video is on its backup")
    expect(link(page, a, b)).to_have_class(re.compile("down"))
    expect(page.locator("#service-facts li").first).not_to_contain_text(f"{a} › {b}")
    sent = lab.api.service("video")["probe"]["sent"]
    while (probe := lab.api.service("video")["probe"])["sent"] < sent + 1000:
        page.wait_for_timeout(200)
    assert probe["lost"] < 250, "the backup carries the traffic"
    snap(page, "cut")

    page.get_by_role("button", name="Restore it").click()
    expect(page.locator("#service-facts li").first).to_contain_text(f"{a} › {b}")
    page.get_by_label("New rate").fill("7")
    page.get_by_role("button", name="Resize").click()
    expect(page.locator("#service-name")).to_contain_text("7 Mbit/s")
    page.get_by_role("button", name="Remove").click()
    expect(page.locator("#services tbody tr")).to_have_count(1)


def test_a_migration_is_replayed_and_a_refusal_shows_its_bottleneck(lab, page):
    """Atlanta has two links. With one full, a large flow needs the other to itself."""
    add(page, "small", "Atlanta", "Houston", 4)
    add(page, "other", "Atlanta", "Pittsburgh", 4)
    add(page, "large", "Atlanta", "Houston", 9)
    expect(page.locator("#step-text")).to_contain_text("Step 2 of 2: large starts on")
    page.get_by_role("button", name="Previous step").click()
    expect(page.locator("#step-text")).to_contain_text(re.compile("Step 1 of 2: (small|other) moves to"))
    snap(page, "migration")
    add(page, "too-much", "Atlanta", "Boulder", 9)
    expect(page.locator("#answer")).to_contain_text(re.compile("NO_CAPACITY.*Bottleneck: .*Atlanta"))
    expect(page.locator("#live-map .bottleneck").first).to_be_attached()
    snap(page, "refusal")


def test_names_stay_text_and_a_lost_connection_recovers(lab, page):
    name = "<img src=x onerror=alert(1)>"
    add(page, name, "Boulder", "Lincoln", 1)
    lab.controller.kill()
    expect(page.locator("#connection")).to_contain_text("Connection lost")
    snap(page, "offline")
    lab.controller.start()
    expect(page.locator("#connection")).to_have_text("● Connected")
    expect(page.locator("#services button")).to_have_text(name)
    expect(page.locator("img")).to_have_count(0)


@pytest.mark.parametrize("kind", ["periods", "optical", "mobility"])
def test_a_saved_plan_plays_on_the_slider(page, kind):
    saved = Path(__file__).parents[1] / "stored" / f"{kind}-1.json"
    page.get_by_role("button", name="Saved plan").click()
    page.locator("#plan-file").set_input_files(__file__)
    expect(page.locator("#plan-text")).to_contain_text("cannot be shown")
    page.locator("#plan-file").set_input_files(saved)
    expect(page.locator("#plan-text")).to_contain_text(f"A {kind} plan")
    first = page.locator("#moment").text_content(), page.locator("#charts").text_content()
    for _ in range(2):
        page.get_by_label("Time").press("ArrowRight")
    expect(page.locator("#moment")).not_to_have_text(first[0])
    expect(page.locator("#charts")).not_to_have_text(first[1])
    if kind == "mobility":
        expect(page.locator("#plan-map .marker")).to_have_count(1)
        expect(page.locator("#charts")).to_contain_text("static plan")
    snap(page, kind)
