"""The HTTP server: the page, its data, metrics and health. Every route only reads."""

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

from aiohttp import web
from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from fieldcast.stream.config import endpoint
from fieldcast.stream.config.http import HttpSettings
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.web.page_data import PageData
from fieldcast.stream.web.routes import PageRoutes

_STATIC = Path(__file__).with_name("static")
# Not left to `mimetypes`, which on Windows may call a script plain text.
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


@asynccontextmanager
async def serving(
    settings: HttpSettings,
    areas: Mapping[str, PageData],
    registry: CollectorRegistry,
    not_ready: Callable[[], str | None],
) -> AsyncIterator[str]:
    """Serve until the context ends, and give the page's URL.

    `not_ready` gives the reason why the service cannot take input, or None. It is called on the
    event loop, while the registry is collected on another thread.
    """
    app = web.Application()
    app.on_response_prepare.append(partial(_add_headers, settings))
    page = PageRoutes(settings, areas, not_ready)
    app.add_routes([*_health_routes(registry, not_ready), *_static_routes(), *page.routes()])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=2)
    await runner.setup()
    try:
        yield await _listen(runner, settings)
    finally:
        await runner.cleanup()
        page.close()


async def _listen(runner: web.AppRunner, settings: HttpSettings) -> str:
    host, port = settings.address
    try:
        await web.TCPSite(runner, host, port).start()
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "unknown host"
        raise BadInput(f"http.listen: cannot listen on {settings.listen}: {cause}") from None
    host, port = runner.addresses[0][:2]
    return f"http://{endpoint.joined(endpoint.reachable(host), port)}/"


async def _add_headers(settings: HttpSettings, _: web.Request, answer: web.StreamResponse) -> None:
    """Security headers: the page may load only from this service, and the base map's tiles."""
    images = f"'self' {settings.tile_origin}".strip()
    answer.headers["Content-Security-Policy"] = (
        f"default-src 'none'; script-src 'self'; style-src 'self'; img-src {images}; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'self'"
    )
    answer.headers["X-Content-Type-Options"] = "nosniff"
    answer.headers["Referrer-Policy"] = "strict-origin"
    answer.headers["Cache-Control"] = "no-store"
    answer.headers["Server"] = "fieldcast"


def _health_routes(
    registry: CollectorRegistry, not_ready: Callable[[], str | None]
) -> list[web.RouteDef]:
    async def metrics(request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        body = await asyncio.to_thread(encode, registry)
        return web.Response(body=body, headers={"Content-Type": content_type})

    async def alive(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def ready(_: web.Request) -> web.Response:
        reason = not_ready()
        return web.Response(text=f"{reason or 'ready'}\n", status=503 if reason else 200)

    return [web.get("/metrics", metrics), web.get("/healthz", alive), web.get("/readyz", ready)]


def _static_routes() -> list[web.RouteDef]:
    files = {path.name: path.read_bytes() for path in _STATIC.iterdir() if path.suffix in _TYPES}

    async def static(request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in files:
            raise web.HTTPNotFound
        content_type = _TYPES[Path(name).suffix]
        return web.Response(body=files[name], content_type=content_type, charset="utf-8")

    return [web.get("/", static), web.get("/static/{name}", static)]
