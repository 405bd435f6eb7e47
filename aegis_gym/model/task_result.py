"""What a user's own reward function is told of a task."""

from typing import Any, NamedTuple

_LABELS = ("user", "place", "variant")


class _Numbers(NamedTuple):
    weight: float
    admitted: bool
    on_time: bool
    delay_s: float
    deadline_s: float
    risk: float
    accuracy: float
    energy_j: float


N_GIVEN = len(_Numbers._fields) + len(_LABELS)
"""How many floats a kernel gives for one task."""


class TaskResult(_Numbers):
    """The labels `user`, `place` and `variant` are attributes, but no items of the tuple, so that
    code which unpacks its eight numbers keeps working.

    A user who decides alone may not know its own number or that of a server. That matters only if
    the function reads those labels, so each label that it reads is added to `labels_read`.
    """

    labels: dict[str, Any]
    labels_read: set[str]

    def __getattr__(self, name: str) -> int:
        if name not in _LABELS:
            known = ", ".join((*self._fields, *_LABELS))
            raise AttributeError(f"a task has no {name!r}; it has {known}")
        self.labels_read.add(name)
        return self.labels[name]

    def __repr__(self) -> str:
        fields = self._asdict() | vars(self).get("labels", {})
        return f"TaskResult({', '.join(f'{name}={value!r}' for name, value in fields.items())})"


def _whole(number: Any) -> Any:
    """While a function is traced, `number` is a stand-in, and must stay one."""
    return int(number) if isinstance(number, float) else number


def task_result(given: Any, labels_read: set[str]) -> TaskResult:
    """From the floats that `reward_of` gives."""
    task = TaskResult(
        weight=given[0],
        admitted=given[1] > 0,
        on_time=given[2] > 0,
        delay_s=given[3],
        deadline_s=given[4],
        risk=given[5],
        accuracy=given[6],
        energy_j=given[7],
    )
    task.labels = {
        "user": _whole(given[8]),
        "place": _whole(given[9]),
        "variant": _whole(given[10]),
    }
    task.labels_read = labels_read
    return task
