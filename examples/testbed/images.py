"""The JPEG files that the users upload."""

import io
from pathlib import Path

from matplotlib import get_data_path
from messages import MAX_PAYLOAD_BYTES
from PIL import Image
from resnets import pixels_of

_QUALITIES = range(50, 92, 2)


def _sample_images() -> list[bytes]:
    """Matplotlib's photograph of Grace Hopper (US Navy, public domain), in several file sizes."""
    files = []
    with Image.open(Path(get_data_path(), "sample_data", "grace_hopper.jpg")) as photograph:
        smaller = photograph.resize((384, 450))
    for quality in _QUALITIES:
        buffer = io.BytesIO()
        smaller.save(buffer, "JPEG", quality=quality)
        files.append(buffer.getvalue())
    return files


def _checked_file(path: Path) -> bytes:
    if path.stat().st_size > MAX_PAYLOAD_BYTES:
        raise ValueError(f"{path} is larger than a request may be ({MAX_PAYLOAD_BYTES:,} bytes)")
    jpeg = path.read_bytes()
    try:
        pixels_of(jpeg)
    except (OSError, ValueError, Image.DecompressionBombError) as error:
        raise ValueError(f"cannot read {path} as a JPEG file: {error}") from None
    return jpeg


def load_images(folder: Path | None) -> list[bytes]:
    """By rising size."""
    if folder is None:
        return sorted(_sample_images(), key=len)
    paths = [path for path in Path(folder).iterdir() if path.suffix.lower() in (".jpg", ".jpeg")]
    if not paths:
        raise ValueError(f"{folder} has no file that ends in .jpg or .jpeg")
    return sorted(map(_checked_file, sorted(paths)), key=len)


def nearest_in_size(images: list[bytes], bits: float) -> bytes:
    return min(images, key=lambda image: abs(8 * len(image) - bits))
