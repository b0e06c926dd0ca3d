"""One named actor that lives on a cluster's head node and outlives whoever started it."""

from typing import Any

import ray

_NAME, _NAMESPACE = "qso-master", "qso"


class Unreachable(Exception):
    """The actor is dead, or is being restarted."""


class DetachedActor:
    def __init__(self, actor: Any) -> None:
        self._actor = actor

    @classmethod
    def find(cls) -> "DetachedActor | None":
        try:
            return cls(ray.get_actor(_NAME, _NAMESPACE))
        except ValueError:
            return None

    @classmethod
    def start(cls, kind: type, *arguments: Any) -> "DetachedActor":
        actor: Any = ray.remote(kind)
        return cls(
            actor.options(
                name=_NAME,
                namespace=_NAMESPACE,
                get_if_exists=True,
                lifetime="detached",
                max_restarts=-1,
                max_concurrency=256,  # each client keeps one call waiting
                num_cpus=0,
                resources={"node:__internal_head__": 0.001},  # other nodes come and go
                enable_task_events=False,
            ).remote(*arguments)
        )

    def call(self, method: str, *arguments: Any, timeout: float = 120) -> Any:
        try:
            return ray.get(getattr(self._actor, method).remote(*arguments), timeout=timeout)
        except (ray.exceptions.RayActorError, ray.exceptions.GetTimeoutError) as error:
            raise Unreachable(str(error)) from error

    def kill(self) -> None:
        ray.kill(self._actor)
