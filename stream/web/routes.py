"""The page's data under `/page/`, and downloads under `/areas/`. The work is done off the loop."""

import asyncio
import gzip
import json
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from typing import Any
from urllib.parse import quote

from aiohttp import web

from fieldcast.stream.config.http import HttpSettings
from fieldcast.stream.formats.maps import geojson, geotiff, netcdf, palettes, png
from fieldcast.stream.model.times import iso
from fieldcast.stream.web import outlines, panels
from fieldcast.stream.web.map_history import MapFrame
from fieldcast.stream.web.page_data import PageData
from fieldcast.stream.web.point import point
from fieldcast.stream.web.shading import shading

Arguments = Mapping[str, str]
"""The parts of a request's path and query, by name."""

View = Callable[[PageData, Arguments], web.Response]

_MOST_WAITING = 64
_LEAST_COMPRESSED = 2048


class PageRoutes:
    """The page's routes. Downloads have their own thread, so a slow one never delays the page."""

    def __init__(
        self,
        settings: HttpSettings,
        areas: Mapping[str, PageData],
        not_ready: Callable[[], str | None],
    ) -> None:
        self._settings = settings
        self._areas = areas
        self._not_ready = not_ready
        self._version = version("fieldcast")
        self._page = _RequestQueue("page")
        self._downloads = _RequestQueue("downloads")

    def routes(self) -> list[web.RouteDef]:
        page, downloads = self._page, self._downloads
        views: list[tuple[str, View, _RequestQueue]] = [
            ("/page/{area}/layout", lambda area, _: _json(outlines.layout(area.setup)), page),
            ("/page/{area}/stations", lambda area, _: _json(panels.stations(area)), page),
            ("/page/{area}/panels", _panels, page),
            ("/page/{area}/map", _map, page),
            ("/page/{area}/point", _point, page),
            ("/areas/{area}/stations.geojson", _stations_file, downloads),
            ("/areas/{area}/{quantity}.{ending:tif|nc|png|geojson}", _map_file, downloads),
        ]
        handlers = [web.get(path, self._handler(view, queue)) for path, view, queue in views]
        return [web.get("/page/overview", self._overview), *handlers]

    def close(self) -> None:
        self._page.close()
        self._downloads.close()

    async def _overview(self, request: web.Request) -> web.Response:
        areas = self._areas.values()
        about = {
            "version": self._version,
            "not_ready": self._not_ready(),
            "tiles": self._settings.tiles,
            "attribution": self._settings.attribution,
        }
        return await self._page.answer(
            request, lambda: _json(about | {"areas": [panels.summary(area) for area in areas]})
        )

    def _handler(
        self, view: View, queue: "_RequestQueue"
    ) -> Callable[[web.Request], Awaitable[web.Response]]:
        async def handle(request: web.Request) -> web.Response:
            arguments = {**request.query, **request.match_info}
            if (area := self._areas.get(arguments["area"])) is None:
                raise web.HTTPNotFound(text="there is no such area\n")
            return await queue.answer(request, lambda: view(area, arguments))

        return handle


class _RequestQueue:
    """One thread with a short queue, which limits the time that viewers take from the monitors."""

    def __init__(self, name: str) -> None:
        self._thread = ThreadPoolExecutor(1, name)
        self._waiting = 0

    async def answer(self, request: web.Request, work: Callable[[], web.Response]) -> web.Response:
        if self._waiting >= _MOST_WAITING:
            raise web.HTTPServiceUnavailable(text="busy\n", headers={"Retry-After": "5"})
        compress = "gzip" in request.headers.get("Accept-Encoding", "")

        def respond() -> web.Response:
            if request.transport is None:
                raise web.HTTPRequestTimeout  # The viewer gave up while waiting.
            return _compressed(work()) if compress else work()

        self._waiting += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, respond)
        finally:
            self._waiting -= 1

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)


def _compressed(response: web.Response) -> web.Response:
    body, packed = response.body, response.content_type.startswith(("image/", "application/x-"))
    if isinstance(body, bytes) and len(body) >= _LEAST_COMPRESSED and not packed:
        response.body = gzip.compress(body, compresslevel=1)
        response.headers["Content-Encoding"] = "gzip"
    return response


def _panels(area: PageData, arguments: Arguments) -> web.Response:
    return _json(panels.panels(area, arguments.get("quantity", "")))


def _map(area: PageData, arguments: Arguments) -> web.Response:
    frame = _frame(area, arguments)
    body = shading(frame, _layer(frame, arguments))
    return web.Response(body=body, content_type="application/octet-stream")


def _point(area: PageData, arguments: Arguments) -> web.Response:
    try:
        lat, lon = float(arguments["lat"]), float(arguments["lon"])
    except (KeyError, ValueError):
        raise web.HTTPBadRequest(text="lat and lon must be numbers\n") from None
    return _json(point(_frame(area, arguments).field, lat, lon))


def _stations_file(area: PageData, _: Arguments) -> web.Response:
    body = _dumps(panels.stations(area))
    return _file(body, "application/geo+json", f"{area.setup.name}-stations.geojson")


def _map_file(area: PageData, arguments: Arguments) -> web.Response:
    frame = _frame(area, arguments)
    field, ending = frame.field, arguments["ending"]
    stamp = iso(round(field.time)).replace("-", "").replace(":", "")
    name = f"{area.setup.name}-{field.quantity}-{stamp}.{ending}"
    if ending == "tif":
        return _file(geotiff.field_bytes(field), "image/tiff", name)
    if ending == "nc":
        return _file(netcdf.field_bytes(field), "application/x-netcdf", name)
    if ending == "png":
        lines = [line for outline in outlines.outlines(area.setup) for line in outline.lines]
        stations = [station for station, _ in area.status.stations()]
        picture = png.field_png(field, stations, lines, _layer(frame, arguments))
        return _file(picture, "image/png", name)
    contours = geojson.contours(field, _layer(frame, arguments))
    return _file(_dumps(contours), "application/geo+json", name)


def _frame(area: PageData, arguments: Arguments) -> MapFrame:
    frames = area.frames().get(arguments.get("quantity", ""))
    if not frames:
        raise web.HTTPNotFound(text="there is no map of this quantity yet\n")
    if "frame" not in arguments:
        return frames[-1]
    for frame in frames:
        if str(frame.number) == arguments["frame"]:
            return frame
    raise web.HTTPNotFound(text="this map is no longer kept\n")


def _layer(frame: MapFrame, arguments: Arguments) -> str:
    layer = arguments.get("layer", palettes.estimate_layer(frame.field))
    if layer not in frame.field.layers:
        raise web.HTTPNotFound(text=f"the layers are {', '.join(frame.field.layers)}\n")
    return layer


def _file(body: bytes, content_type: str, name: str) -> web.Response:
    headers = {"Content-Disposition": f"attachment; filename*=UTF-8''{quote(name)}"}
    return web.Response(body=body, content_type=content_type, headers=headers)


def _json(content: Any) -> web.Response:
    return web.Response(body=_dumps(content), content_type="application/json")


def _dumps(content: Any) -> bytes:
    try:
        text = json.dumps(content, separators=(",", ":"), allow_nan=False, default=float)
    except ValueError:
        # One NaN in one product must not blank the whole page.
        lenient = json.loads(json.dumps(content, default=float), parse_constant=lambda _: None)
        text = json.dumps(lenient, separators=(",", ":"))
    return text.encode()
