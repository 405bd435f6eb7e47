"""One training run, in its folder."""

from pathlib import Path
from typing import Any

import torch
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from aegis_agents.learned.algorithms.budget_value import BudgetValueRegression
from aegis_agents.learned.algorithms.sb3_learner import Sb3Learner
from aegis_agents.learned.algorithms.user_ppo import UserPpo
from aegis_agents.learned.networks.building import load_weights
from aegis_agents.learned.storage.agent_folder import CHECKPOINT_NAME, RECORD_NAME
from aegis_agents.learned.storage.checkpoint import Progress, load_checkpoint, steps_taken
from aegis_agents.learned.storage.run_record import (
    RUN_RECORD_NAME,
    read_run_record,
    require_same_run,
    write_run_record,
)
from aegis_agents.learned.training.plan import Plan
from aegis_agents.learned.training.rounds import Rounds
from aegis_agents.support import files
from aegis_agents.support.progress import Show
from aegis_gym.support.extras import import_extra

_LEARNERS: dict[str, Any] = {"per-user PPO": UserPpo, "regression": BudgetValueRegression}


def check_folder(folder: Path, plan: Plan, resume: bool) -> None:
    """Make sure that `folder` holds no work or, when resuming, this very run."""
    if not folder.is_dir() or not (names := files.names_in(folder) - {RUN_RECORD_NAME}):
        return
    if (stored := read_run_record(folder)) is None:
        raise ValueError(f"{folder} holds other files; choose an empty or new --out")
    if not resume:
        raise ValueError(f"{folder} holds a run already; add --resume, or choose another --out")
    require_same_run(folder, stored, plan.identity(), plan.scenarios[0], plan.command)
    if RECORD_NAME in names and CHECKPOINT_NAME not in names:
        raise ValueError(f"{folder} has an agent but no {CHECKPOINT_NAME} to resume from")
    # The last rollout may pass the target, so only a lower target is refused.
    lowers_target = CHECKPOINT_NAME in names and plan.steps < stored["steps"]
    if lowers_target and plan.steps < (taken := steps_taken(folder / CHECKPOINT_NAME)):
        raise ValueError(
            f"--steps {plan.steps:,} is below the {taken:,} steps that {folder} has taken. It "
            f"counts all steps of the run; leave it out to keep the target of {stored['steps']:,}"
        )


def check_device(device: str) -> None:
    try:
        torch.zeros(1, device=device).cpu()
    except Exception as error:  # Each back end has its own.
        raise ValueError(f"torch cannot use the device {device!r}: {error!s:.200}") from None


def run(plan: Plan, folder: Path, resume: bool, tensorboard: bool, show: Show) -> None:
    if tensorboard:
        import_extra("tensorboard", "tensorboard")
    check_device(plan.device)
    threads, checkpoint = torch.get_num_threads(), folder / CHECKPOINT_NAME
    torch.set_num_threads(1)  # Sums then have one order, whatever the number of cores.
    try:
        learner = _LEARNERS.get(plan.kind.algorithm, Sb3Learner)(plan)
        if plan.start:
            load_weights(learner.network, plan.start)
        with files.locked(folder):
            check_folder(folder, plan, resume)
            write_run_record(folder, plan.identity(), plan.steps, plan.command)
            progress = load_checkpoint(checkpoint, learner) if checkpoint.exists() else Progress()
            outputs = [TensorBoardOutputFormat(str(folder / "tensorboard"))] if tensorboard else []
            rounds = Rounds(plan, folder, progress, Logger(None, list(outputs)), show)
            if learner.steps < plan.steps:
                learner.learn(rounds)
            else:
                rounds.publish()
            rounds.logger.close()
    finally:
        torch.set_num_threads(threads)
