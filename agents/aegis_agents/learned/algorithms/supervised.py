"""The loop of supervised learning."""

from collections.abc import Callable

import torch
from torch import Tensor


def fit(
    optimizer: torch.optim.Optimizer,
    loss_of: Callable[[Tensor], Tensor],
    n_examples: int,
    n_epochs: int,
    batch_size: int,
    show: Callable[[str], None],
) -> None:
    """`loss_of` takes the numbers of a batch's examples. The learning rate falls in a line to 0."""
    epochs, first_rate = (
        [torch.randperm(n_examples) for _ in range(n_epochs)],
        optimizer.param_groups[0]["lr"],
    )
    batches = [one for epoch in epochs for one in epoch.split(batch_size)]
    for k, picked in enumerate(batches):
        for group in optimizer.param_groups:
            group["lr"] = (1 - k / len(batches)) * first_rate
        show(f"fitting, {k / len(batches):.0%} done")
        optimizer.zero_grad()
        loss_of(picked).backward()
        optimizer.step()
