"""Files and folders at fsspec's URLs. A URL's credentials go to fsspec, and nowhere else."""

import hashlib
import io
import posixpath
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from rppg_torch._system.streams import Part, ReadError, Stream

URL = re.compile(r"(?:\w+::)*[A-Za-z][\w+.-]+://")
# A user and a password, in which people leave any character; or else a token. Azure's container
# stands in the same place.
USER = re.compile(r"(?<=://)(?:[^/:@]*:(?!\d+/).*|(?<!abfs://)(?<!abfss://)[^/]*)@", re.S)
# These parameters change whenever a URL is signed again, and say nothing of which file it is.
SIGNING = re.compile(
    r"sig|token|key|secret|credential|auth|pass|expires|policy|^x-|^s[a-z]$|^sk[a-z]+$|^spr$", re.I
)
VERSION_FIELDS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")


def is_url(text: str) -> bool:
    return bool(URL.match(text))


def _redacted_link(link: str) -> str:
    address, _, query = link.partition("?")
    if "@" in query and USER.search(link) and not USER.search(address):  # a password with a "?"
        address, _, query = USER.sub("", link).partition("?")
    naming = [
        pair for pair in query.split("&") if pair and not SIGNING.search(pair.partition("=")[0])
    ]
    digest = hashlib.sha256("&".join(naming).encode(errors="replace")).hexdigest()[:8]
    return USER.sub("", address) + (f"?{digest}" if naming else "")


def redacted(text: str) -> str:
    """Return a URL with no user or password, and only a digest of its query. Other text stays."""
    return "::".join(map(_redacted_link, text.split("::"))) if is_url(text) else text


class Url(Stream):
    def __init__(self, url: str, is_folder: bool | None = None) -> None:
        label = redacted(url)
        super().__init__(label, posixpath.basename(self._split(label)[0].rstrip("/")))
        self._url, self._is_folder = url, is_folder

    @staticmethod
    def _split(url: str) -> tuple[str, str]:
        """Return a URL up to the end of its innermost path, and any query and outer links."""
        scheme = URL.match(url)
        rest = re.compile(r"\?|::|$").search(url, scheme.end() if scheme else 0)
        return (url[: rest.start()], url[rest.start() :]) if rest else (url, "")

    def _located(self) -> tuple[Any, str]:
        from fsspec.core import url_to_fs

        try:
            return url_to_fs(self._url)
        except (ImportError, ValueError) as error:
            # fsspec names the package that a protocol needs, or says that it knows of none.
            is_plain = isinstance(error, ImportError) or str(error).startswith("Protocol not known")
            cause = " ".join(str(error).split())[:200] if is_plain else type(error).__name__
            raise ReadError(f"{self} cannot be opened ({cause}); mend that") from None

    def _open(self) -> Part:
        system, path = self._located()
        file = system.open(path, "rb")
        if getattr(file, "size", 0) is None or not file.seekable():  # a server that takes no ranges
            with file:
                return Part(io.BytesIO(file.read()))
        return Part(file)

    def state(self) -> Any:
        with suppress(Exception):
            system, path = self._located()
            found = system.ls(path, detail=True) if self.is_dir() else [system.info(path)]
            facts = [[str(each.get(key)) for key in ("size", *VERSION_FIELDS)] for each in found]
            return hashlib.sha256(repr(sorted(facts)).encode()).hexdigest()[:20]
        return None

    def is_dir(self) -> bool:
        if self._is_folder is None:
            with self.explained():
                system, path = self._located()
                # To fsspec every web page is a folder, so there a final slash has to say so.
                is_web = self.label.startswith("http")
                self._is_folder = path.endswith("/") if is_web else bool(system.isdir(path))
        return self._is_folder

    @property
    def suffix(self) -> str:
        return "" if self._is_folder else super().suffix

    def _at(self, address: str, is_folder: bool | None = None) -> "Url":
        return Url(address + self._split(self._url)[1], is_folder)

    def __truediv__(self, name: str) -> "Url":
        address = self._split(self._url)[0]
        return self._at(address + "/" * (not address.endswith("/")) + name)

    @property
    def parent(self) -> "Url":
        address = self._split(self._url)[0].removesuffix("/")
        return self._at(address[: address.rfind("/") + 1], True)

    def resolve(self) -> "Url":
        return self

    def glob(self, pattern: str) -> Iterator["Url"]:
        """Yield what matches below this folder, but for hidden names."""
        with self.explained():
            system, path = self._located()
            inside = path.rstrip("/") + "/" * bool(path)
            found = system.glob(inside + pattern, detail=True)
        for name, about in found.items():
            relative = name.removeprefix(inside).strip("/")
            if relative and name != path and "/." not in f"/{relative}":
                child = self / relative
                child._is_folder = about["type"] == "directory"
                yield child

    def iterdir(self) -> Iterator["Url"]:
        return self.glob("*")

    def matches(self) -> Iterator["Url"]:
        """Yield what this URL names, taken as a glob."""
        address = self._split(self._url)[0]
        cut = address.rfind("/", 0, address.index("*")) + 1
        return self._at(address[:cut], True).glob(address[cut:])
