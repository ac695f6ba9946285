"""Who starts the processes of a run: Slurm, torchrun, or the run itself."""

import os
import signal

from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from l2box.training.config import Config


class _Srun(SLURMEnvironment):
    """The tasks of one `srun`, whose number has been checked. The allocation around them may be larger."""

    def __init__(self, tasks: int) -> None:
        # Lightning's own constructor refuses a plain --ntasks. Its requeuing is off: a requeued job uses --resume.
        self.auto_requeue, self.requeue_signal, self.tasks = False, signal.SIGUSR1, tasks

    def world_size(self) -> int:
        return self.tasks

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        if (wanted := num_devices * num_nodes) != self.tasks:
            raise ValueError(
                f"srun started {self.tasks} tasks, but trainer.devices x trainer.num_nodes is {wanted}: "
                "start one task for each device"
            )


def environments(config: Config) -> list[ClusterEnvironment]:
    """The plugin to use where Lightning would choose wrongly: it takes any process in an allocation for srun's."""
    if TorchElasticEnvironment.detect() or "SLURM_NTASKS" not in os.environ:
        return []
    # Only srun sets a step's variables. With --pty it starts a shell, and not this run.
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS", os.environ["SLURM_NTASKS"] if "SLURM_STEP_ID" in os.environ else "1")
    if config.is_alone() or tasks == "1" or "SLURM_PTY_PORT" in os.environ:
        return [LightningEnvironment()]
    return [_Srun(int(tasks))]
