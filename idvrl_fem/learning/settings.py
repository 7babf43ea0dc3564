"""The part of the training settings that a learner sees."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class LearnerSettings:
    iterations: int | None
    rollouts: int
    seed: int
    update: str
    inner_product: str
    policy: str
    time_input: bool | None
    learning_rate: float | None
    as_printed: bool

    def __post_init__(self) -> None:
        if self.as_printed and self.update != "kl":
            object.__setattr__(self, "update", "paper")

    def of_the_default_learner(self) -> "LearnerSettings":
        return replace(self, update="tempered", inner_product="mass", as_printed=False)

    @property
    def explores(self) -> bool:
        """Whether the learner brings its own noise. The paper's forms need the plant's."""
        return self.update == "tempered" and self.inner_product == "mass"
