"""Write files whole or not at all."""

import re
import uuid
from collections.abc import Mapping
from pathlib import Path


def write_all(texts: Mapping[Path, str]) -> None:
    """Every text goes to a scratch file beside its target first, so a full disk leaves earlier files as they were."""
    scratch = {path: path.with_name(f".{uuid.uuid4().hex}.tmp") for path in texts}
    try:
        for path, text in texts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            scratch[path].write_bytes(text.encode("utf-8", errors="replace"))
        for path in texts:
            scratch[path].replace(path)
    finally:
        for path in scratch.values():
            path.unlink(missing_ok=True)


def file_name(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:60]
