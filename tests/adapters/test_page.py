"""The live page, used in headless Chromium as a home owner would use it."""

import json
import time

import pytest
from playwright.sync_api import expect

from edge_agent.app.simulation.demo.signals import kitchen
from edge_agent.formats.native.frames import pack_frame
from tests.support.clients import Peer
from tests.support.homes import DAY, family, send_home
from tests.support.signals import T0, steps

HOSTILE = "<img src=x onerror=alert(1)><script>alert(2)"
expect.set_options(timeout=20_000)


def fits(browser):
    """Return whether the page fits the window's width, without scrolling sideways."""
    return browser.evaluate("document.documentElement.scrollWidth") <= browser.viewport_size["width"]


def test_logging_in_and_names_that_stay_text(browser, simulated, start_agent, enter):
    names = {HOSTILE: {"appliances": {"a1": "<b>kettle"}}}
    agent = start_agent(simulated.url, "--set", "http.token=t", "--set", f"meters={json.dumps(names)}")
    peer = enter(Peer(simulated.port))
    browser.set_viewport_size({"width": 390, "height": 800})
    browser.goto(agent.page)
    for token, answer in (("wrong", "That is not the token"), ("t", "No readings yet")):
        browser.get_by_label("Token").fill(token)
        browser.keyboard.press("Enter")
        browser.get_by_text(answer).wait_for()
    assert browser.url == f"{agent.page}/"
    for frame in kitchen(T0, 12):
        peer.publish(f"meters/{HOSTILE}/waveform", pack_frame(frame))
    browser.locator("#running").get_by_text("<b>kettle").wait_for()
    browser.get_by_text("Harmonics of the current").wait_for()
    assert browser.inner_text("#name") == HOSTILE
    assert browser.locator("img").count() == 0
    assert fits(browser)
    agent.stop()
    browser.get_by_text("The agent does not answer").wait_for()
    agent.start()
    browser.goto(f"{agent.page}/?token=t")
    expect(browser.locator("#latest")).to_have_text("2,065 W")
    assert "token" not in browser.url


@pytest.mark.parametrize(("width", "scheme"), [(1366, "light"), (390, "dark")])
def test_every_view_by_keyboard(browser, simulated, start_agent, enter, width, scheme):
    agent = start_agent(simulated.url, "--set=price.per_kwh=0.25", "--set=price.currency=€")
    home = family(3)
    send_home(enter(Peer(simulated.port)), "m", home)
    browser.set_viewport_size({"width": width, "height": 800})
    browser.emulate_media(color_scheme=scheme)
    browser.goto(agent.page)

    def choose(text):
        """Reach a link or a button with Tab, and press Enter."""
        browser.get_by_role("link", name=text).or_(browser.get_by_role("button", name=text)).first.wait_for()
        assert fits(browser)
        for _ in range(60):
            browser.keyboard.press("Tab")
            if browser.evaluate("document.activeElement.textContent") == text:
                return browser.keyboard.press("Enter")
        raise AssertionError(f"Tab does not reach {text}")

    choose("Energy")
    expect(browser.locator("#period")).to_contain_text("17 November 2023")
    choose("‹ Earlier")  # noqa: RUF001
    expect(browser.locator("#period")).to_contain_text("16 November 2023")
    kwh = home.watts[DAY : 2 * DAY].sum() / 3.6e6
    used, cost = browser.locator(".figures b").all_inner_texts()[:2]
    assert (float(used.split()[0]), 4 * float(cost[1:])) == pytest.approx((kwh, kwh), rel=0.01)
    choose("Appliances")
    browser.locator("#appliances").wait_for()
    choose("Kettle")
    browser.get_by_text("Its usual shape").wait_for()
    browser.get_by_label("Name").fill("Tea")
    browser.keyboard.press("Enter")
    expect(browser.locator("#appliance")).to_have_text("Tea")
    choose("Hide it")
    browser.get_by_text("Show it again").wait_for()
    choose("Timeline")
    browser.get_by_text("Dishwasher ran for").wait_for()
    assert fits(browser)
    assert "Tea ran" not in browser.inner_text("#view")


@pytest.mark.realtime
def test_teaching_and_then_silence(browser, simulated, start_agent, enter):
    agent = start_agent(simulated.url)
    peer = enter(Peer(simulated.port))
    times, watts = steps([100, 160, 1060, 160], 15)
    times += time.time() - times[-1]
    peer.send_readings("m", times[:30], watts[:30])
    peer.sync()
    browser.goto(f"{agent.page}/#view=teach")
    for start, prompt in ((30, "Switch it on now"), (45, "Now switch it off")):
        browser.get_by_text(prompt).wait_for()
        peer.send_readings("m", times[start : start + 15], watts[start : start + 15])
    browser.get_by_text("What is it called?").wait_for()
    browser.keyboard.type("Toaster\n")
    expect(browser.locator("#appliance")).to_have_text("Toaster")
    assert [round(row["watts"], -1) for row in agent.view("v1/meters/m/appliances") if row["name"]] == [900]
    silent = agent.view("v1/meters/m") | {"state": "silent", "silent_s": 600}
    browser.route("**/meters/m?", lambda route: route.fulfill(json=silent))
    browser.goto(f"{agent.page}/#view=now")
    browser.get_by_text("Silent for 10 min").wait_for()
    assert not any(map(str.isdigit, browser.inner_text("#latest")))
