"""Record the README's GIF: AEGIS through one episode, every third slot."""

from pathlib import Path

import gymnasium as gym
import numpy as np
from PIL import Image

from aegis_agents import make_policy

OUT = Path(__file__).parent.parent / "docs" / "images" / "episode.gif"


def main() -> None:
    env = gym.make("AegisEdge-v0", render_mode="rgb_array")
    policy, (observation, _) = make_policy("aegis", env), env.reset(seed=0)
    frames = []
    for slot in range(1, 181):
        observation = env.step(policy.predict(observation)[0])[0]
        if slot % 3 == 0:
            frames.append(Image.fromarray(np.asarray(env.render())))
    palette = frames[-1].quantize(48, Image.Quantize.FASTOCTREE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(OUT, save_all=True, append_images=rest, duration=200, loop=0, optimize=True)


if __name__ == "__main__":
    main()
