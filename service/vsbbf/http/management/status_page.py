"""Serves the status page, whose static files get all their data from the API."""

from importlib.resources import files

from fastapi import APIRouter, HTTPException, Response

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_FILES = {each.name: each.read_bytes() for each in files("vsbbf.http").joinpath("static").iterdir()}
_POLICY = [
    "default-src 'none'",
    *(f"{kind}-src 'self'" for kind in ("script", "style", "img", "connect")),
    *(f"{rule} 'none'" for rule in ("base-uri", "form-action", "frame-ancestors")),
    "require-trusted-types-for 'script'",
]
_HEADERS = {
    "cache-control": "no-cache",
    "content-security-policy": "; ".join(_POLICY),
    "referrer-policy": "same-origin",
    "x-content-type-options": "nosniff",
}

router = APIRouter(include_in_schema=False)


@router.get("/")
async def home() -> Response:
    return await static_file("index.html")


@router.get("/static/{file}")
async def static_file(file: str) -> Response:
    if file not in _FILES:
        raise HTTPException(404)
    return Response(_FILES[file], headers=_HEADERS, media_type=_TYPES[file.rpartition(".")[2]])
