"""The page in Chromium. Any script error, and any breach of the security policy, fails a test."""

import io
import math
import re
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image, ImageColor, ImageDraw
from playwright.sync_api import expect

from fieldcast.stream.model.observations import GaugeReading
from tests.web.maps import GRIDS, PEAK, TIME, storm
from tests.web.served_page import MARKUP, ServedPage, alert, place

HEAVIEST = "#e83b28"
expect.set_options(timeout=30_000)


@pytest.fixture
def visit(browser):
    faults = []
    with ExitStack() as pages:

        def open_page(served, address="", width=1100, height=700, tiles=None):
            page = pages.enter_context(
                browser.new_page(viewport={"width": width, "height": height})
            )
            page.on("pageerror", faults.append)
            page.on("console", lambda said: "Security Policy" in said.text and faults.append(said))
            page.on(
                "request", lambda it: it.url.startswith(served.url) or tiles or faults.append(it)
            )
            if tiles:
                page.route("**/tiles/**", tiles)
            page.goto(served.url + address)
            expect(page.locator("#legend")).to_be_visible()
            return page

        yield open_page
    assert faults == []


def find(page, colour):
    """The middle of the map's pixels that are near this colour, once there are some."""
    for _ in range(40):
        picture = page.locator("canvas").screenshot(mask=[page.locator("#legend")])
        pixels = np.array(Image.open(io.BytesIO(picture)).convert("RGB"), int)
        y, x = np.nonzero(abs(pixels - ImageColor.getrgb(colour)).sum(axis=-1) < 8)
        if len(x) > 8:
            return {"x": x.mean() + 0.5, "y": y.mean() + 0.5}
        page.wait_for_timeout(250)
    return pytest.fail(f"nothing on the map is {colour}")


def test_the_page_shows_alerts_rivers_sites_and_stations(served, visit):
    page = visit(served)
    expect(page.locator("#status")).to_have_text("Live")
    expect(page.locator("#heading")).to_contain_text("Data time 2023-11-14 22:20:00Updated 5 s ago")
    expect(page.locator(".alert")).to_contain_text("Rain in 1 h over 30 mm · school")
    expect(page.locator("#alerts > p")).to_have_text(["Unknownnew", "Cleardrains"])
    expect(page.locator("#rivers text.level")).to_have_text(["watch 120", "flood 200"])
    expect(page.locator("#rivers .keys")).to_contain_text("watch 95%flood 30%")
    expect(page.locator("#rivers .band")).to_be_visible()
    expect(page.locator("#sites")).to_contain_text("school12.07.5 to 18.0")
    expect(page.locator("#stations")).to_contain_text("1 reporting1 flagged1 silent1 not heard yet")
    expect(page.locator("footer")).to_contain_text("does not replace official warnings")

    expect(page.locator("#stations")).to_contain_text(f"{MARKUP} stuck: {MARKUP}")
    page.locator("#stations button").first.click()
    expect(page.locator("#popup h3")).to_have_text(MARKUP)
    expect(page.locator("img")).to_have_count(1)

    page.get_by_text("Download").click()
    with page.expect_download() as download:
        page.get_by_text("GeoTIFF").click()
    assert download.value.suggested_filename == "valley-rain_1h-20231114T222000Z.tif"


@pytest.mark.parametrize("name", ["north first", "metres across 180", "sphere", "south pole"])
def test_a_click_on_the_storms_heart_reads_its_value(visit, name):
    with ServedPage(GRIDS[name]) as served:
        page = visit(served)
        page.locator("canvas").click(position=find(page, HEAVIEST))
        expect(page.locator("#popup")).to_contain_text("60.0 mm90% interval35.3 to 84.7")
        page.keyboard.press("Escape")
        page.locator("canvas").click(position=find(page, "#e0243d"))
        expect(page.locator("#popup")).to_contain_text(re.compile("mute.*Station silent"))


def test_it_follows_new_products_and_the_slider_goes_back(served, visit):
    page = visit(served)
    page.locator("canvas").click(position=find(page, HEAVIEST))
    served.publish("valley", storm(served.grid, time=TIME + 600, top=95))
    served.publish("valley", alert("drains", "active"))
    expect(page.locator("#popup .value")).to_have_text("95.0 mm")
    expect(page).to_have_title("(2) valley · fieldcast")

    page.locator("#slider").fill("1")
    expect(page.locator("#popup .value")).to_have_text("12.0 mm")
    expect(page.locator("#heading")).to_contain_text("EARLIERData time 2023-11-14 22:10:00")
    page.get_by_role("button", name="Play").click()
    expect(page.locator("#live")).to_have_attribute("aria-pressed", "true")
    expect(page.locator("#popup .value")).to_have_text("95.0 mm")

    for layer, legend, colour in [
        ("Uncertainty", "Standard deviation (mm)", "#461e77"),
        ("Chance > 0.5", "Chance over 0.5 mm (%)", "#800026"),
    ]:
        page.get_by_role("button", name=layer).click()
        expect(page.locator("#legend p")).to_have_text(legend)
        assert find(page, colour)
    assert page.url.endswith("#layer=p_gt_0.5")


def test_silence_and_an_absent_service_never_read_as_clear(served, visit):
    page = visit(served)
    served.now += 3600
    expect(page.locator("#banner")).to_contain_text("No rain input for 60 min.")
    expect(page.locator("#heading .badge")).to_have_text("STALE")
    expect(page.locator("#rivers .badge")).to_have_text("STALE")
    expect(page.locator("#alerts > p")).to_have_text(["Unknowndrains, new"])

    served.areas["valley"].status.backlog_since = served.now - 1800
    expect(page.locator("#banner")).to_have_text("The service is 30 min behind its input.")

    served.receive("valley", GaugeReading("good", TIME, 0, 60), served.now)
    served.publish("valley", storm(served.grid, time=served.now - 86_400))
    served.areas["valley"].status.backlog_since = None
    expect(page.locator("#banner")).to_contain_text("The newest rain data are 24 h old.")
    expect(page.locator("#banner")).to_contain_text("Old data are not an all clear.")
    expect(page.locator("#heading")).to_contain_text("The data are 24 h old")

    served.areas["valley"].status.backlog_since = served.now - 1800
    served.publish("valley", storm(served.grid, time=served.now))
    served.publish("valley", replace(served.areas["valley"].forecasts()[0][0], time=served.now))
    expect(page.locator("#heading .badge")).to_have_count(0)
    expect(page.locator("#status")).to_have_text("Behind")
    served.areas["valley"].status.backlog_since = None
    expect(page.locator("#status")).to_have_text("Live")

    served.__exit__()
    expect(page.locator("#banner")).to_contain_text("No answer from the service since")
    expect(page.locator("#heading .badge")).to_have_text("STALE")
    expect(page.locator("#alerts > p")).to_have_text(["Unknowndrains, new"])
    expect(page.locator(".alert")).to_contain_text("floodstale")

    again = ServedPage(listen=served.url.removeprefix("http://").rstrip("/"))
    again.not_ready = "recovering"
    with again:
        expect(page.locator("#banner")).to_have_text("The service is not ready: recovering")


def test_an_earthquake_fits_a_phone_in_jma_colours(served, visit):
    page = visit(served, width=360, height=740)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    page.get_by_role("button", name="bay").click()
    expect(page.locator("#legend li")).to_have_text(
        ["1", "2", "3", "4", "5−", "5+", "6−", "6+", "7"]
    )
    expect(page.locator("#earthquakes .class")).to_have_text("5+")
    expect(page.locator("#earthquakes .class")).to_have_css("background-color", "rgb(255, 153, 0)")
    expect(page.locator("#earthquakes")).to_contain_text("M 6.1")
    expect(page.locator("#earthquakes")).to_contain_text("≥ 2.4 m/s²")
    expect(page.locator("#waves")).to_contain_text("1.5 m/s²")
    expect(page.locator("#waves .trace")).to_have_count(2)
    assert find(page, "#fae696")
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_a_base_map_lines_up_with_the_field(visit):
    grid = GRIDS["metres across 180"]
    lat, lon = place(grid, *PEAK)
    east, south = (lon + 180) / 360, (1 - math.asinh(math.tan(math.radians(lat))) / math.pi) / 2

    def tile(route):
        """White, with a black disc on the storm's heart."""
        z, x, y = map(int, route.request.url.split("/")[-3:])
        image, buffer = Image.new("RGB", (256, 256), "white"), io.BytesIO()
        ImageDraw.Draw(image).circle(
            (256 * (east * 2**z - x), 256 * (south * 2**z - y)), 6, "black"
        )
        image.save(buffer, "png")
        route.fulfill(body=buffer.getvalue(), content_type="image/png")

    # The browser hands these requests to `tile`; none reaches a socket.
    with ServedPage(grid, tiles="http://127.0.0.1/tiles/{z}/{x}/{y}", attribution=MARKUP) as served:
        page = visit(served, tiles=tile)
        over_black, over_white = (
            "#{:02x}{:02x}{:02x}".format(
                *np.rint(0.72 * np.array(ImageColor.getrgb(HEAVIEST)) + under).astype(int)
            )
            for under in (0, 0.28 * 255)
        )
        assert find(page, over_black) == pytest.approx(find(page, over_white), abs=2)
        expect(page.locator("#credit")).to_have_text(MARKUP)
