"""ResNets as lists of blocks, so that a server can switch tasks and a device can run a head."""

import hashlib
import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image, ImageOps

from aegis_gym.support.extras import import_extra

DEFAULT_MODELS = ("microsoft/resnet-50", "microsoft/resnet-18")
CUT_AFTER_STAGE = 3
MAX_PIXELS = 25_000_000
_RESIZED, _CROPPED = 256, 224
_MEAN = np.array([0.485, 0.456, 0.406], np.float32)
_DEVIATION = np.array([0.229, 0.224, 0.225], np.float32)
"""ImageNet's usual preparation of an image."""

Block = Callable[[Any], Any]


class Variant(NamedTuple):
    """One way to run a model. The head turns a JPEG file into the bytes that are uploaded, and the
    tail turns those into the answer."""

    name: str
    source: str
    head: list[Block]
    """It is empty unless the model is split."""
    tail: list[Block]


class Models(NamedTuple):
    variants: list[Variant]
    """All whole models come first, and then the same ones split."""
    digest: str
    """Of the weights. A server must have the same."""
    background: list[Block]
    """Blocks that a server can run for others, one after another and without an input."""


def run_blocks(blocks: Sequence[Block], value: Any) -> Any:
    with torch.inference_mode():
        for block in blocks:
            value = block(value)
    return value


@contextmanager
def one_thread() -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def pixels_of(jpeg: bytes) -> torch.Tensor:
    with Image.open(io.BytesIO(jpeg), formats=["JPEG"]) as image:
        if image.width * image.height > MAX_PIXELS:
            raise ValueError(f"an image may have at most {MAX_PIXELS:,} pixels")
        square = ImageOps.fit(
            image.convert("RGB"),
            (_CROPPED, _CROPPED),
            Image.Resampling.BICUBIC,
            bleed=(1 - _CROPPED / _RESIZED) / 2,
        )
    values = (np.asarray(square, np.float32) / 255 - _MEAN) / _DEVIATION
    return torch.from_numpy(values).permute(2, 0, 1)[None].contiguous()


def _answer_of(logits: torch.Tensor) -> dict[str, Any]:
    score, label = logits[0].softmax(0).max(0)
    return {"label": int(label), "score": float(score)}


def _bytes_of(activations: torch.Tensor) -> bytes:
    return activations.numpy().astype("<f4").tobytes()


def _reader_of(shape: Sequence[int]) -> Block:
    def activations_in(uploaded: bytes) -> torch.Tensor:
        return torch.from_numpy(np.frombuffer(uploaded, "<f4").astype(np.float32).reshape(shape))

    return activations_in


def _network_from(source: str) -> Any:
    transformers = import_extra("transformers", "testbed")
    transformers.logging.disable_progress_bar()
    try:
        config = transformers.AutoConfig.from_pretrained(source, trust_remote_code=False)
        if config.model_type != "resnet" or len(config.depths) <= CUT_AFTER_STAGE:
            raise ValueError(f"it is no ResNet with over {CUT_AFTER_STAGE} stages")
        # The other format of weights is a pickle.
        network, report = transformers.ResNetForImageClassification.from_pretrained(
            source, use_safetensors=True, output_loading_info=True, dtype=torch.float32
        )
        if missing := report["missing_keys"]:
            raise ValueError(f"it lacks {len(missing)} weights, such as {min(missing)}")
    except Exception as error:  # Each library that reads a part of it has errors of its own.
        raise ValueError(f"cannot load the model {source}: {error}") from error
    return network.eval()


def _blocks_of(network: Any) -> tuple[list[Block], list[Block]]:
    """Those before the cut, and those after it. They lead from the pixels to the logits."""
    stages = [list(stage.layers) for stage in network.resnet.encoder.stages]
    before = [block for stage in stages[:CUT_AFTER_STAGE] for block in stage]
    after = [block for stage in stages[CUT_AFTER_STAGE:] for block in stage]
    return [network.resnet.embedder, *before], [*after, network.resnet.pooler, network.classifier]


def _blank_pixels(_previous: Any) -> torch.Tensor:
    return torch.zeros(1, 3, _CROPPED, _CROPPED)


def load_models(sources: Sequence[str]) -> Models:
    """Each source is a name on Hugging Face, or a folder that `save_pretrained` has written."""
    names = [Path(source).name for source in sources]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"give one or more models with different names, got {list(sources)}")
    whole, split = [], []
    weights = hashlib.sha256()
    for name, source in zip(names, sources, strict=True):
        network = _network_from(source)
        for array in network.state_dict().values():
            weights.update(array.numpy().tobytes())
        before, after = _blocks_of(network)
        shape = run_blocks([_blank_pixels, *before], None).shape
        whole.append(Variant(name, source, [], [pixels_of, *before, *after, _answer_of]))
        head = [pixels_of, *before, _bytes_of]
        tail = [_reader_of(shape), *after, _answer_of]
        split.append(Variant(f"{name}, cut after stage {CUT_AFTER_STAGE}", source, head, tail))
    return Models([*whole, *split], weights.hexdigest(), [_blank_pixels, *before, *after])
