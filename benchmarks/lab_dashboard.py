"""How smooth the dashboard stays on 50 real switches: with 1,000 services, beside the same page with none.

    sudo .venv/bin/python benchmarks/lab_dashboard.py [--services 1000] [--screenshot FILE]

The map is zoomed and the list filtered for ten seconds, while the browser times its frames.
"""

import argparse
import random
import shutil

import numpy as np
from playwright.sync_api import Page, sync_playwright

from emulation.lab import Lab
from emulation.system import network_namespace
from optimizer.files import load_network

QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"]
TIME_FRAMES = """() => {
    window.gaps = [];
    let last = performance.now();
    const frame = (now) => { gaps.push(now - last); last = now; requestAnimationFrame(frame); };
    requestAnimationFrame(frame);
}"""


def frame_times_ms(page: Page, url: str) -> list[float]:
    page.goto(url)
    page.wait_for_selector("#live-map .node")
    page.wait_for_timeout(1000)
    page.evaluate(TIME_FRAMES)
    page.mouse.move(500, 400)
    for turn in range(40):
        page.mouse.wheel(0, -100 if turn % 4 < 2 else 100)
        page.fill("#filter", "f1"[: turn % 3])
        page.wait_for_timeout(250)
    return page.evaluate("gaps")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--services", type=int, default=1000)
    parser.add_argument("--screenshot")
    arguments = parser.parse_args()
    network, draw = load_network("sndlib/germany50", capacity_mbps=100, delay_ms=0).network, random.Random(1)
    with network_namespace(), Lab(network) as lab, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page = browser.new_page(viewport={"width": 1440, "height": 860})
        for count in (0, arguments.services):
            for number in range(count):
                src, dst = draw.sample(list(network.node_index), 2)
                guarantee = "survivable" if number % 4 == 3 else "migratable"
                match = {"protocol": "udp", "dst_port": 20000 + number}
                lab.api.admit(id=f"f{number}", src=src, dst=dst, mbps=0.5, guarantee=guarantee, match=match)
            median, p95, worst = np.percentile(frame_times_ms(page, lab.api.url), [50, 95, 100])
            print(f"{count:5} services: frames of {median:.0f} ms, p95 {p95:.0f} ms, at worst {worst:.0f} ms")
        if arguments.screenshot:
            page.screenshot(path=arguments.screenshot)


if __name__ == "__main__":
    main()
