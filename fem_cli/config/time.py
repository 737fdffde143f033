"""The config's `time` section."""

from typing import Annotated, Literal, Self, get_args

from pydantic import Field, model_validator

from fem_cli.config.values import (
    LISTED,
    SCALARS,
    AutoFlag,
    Count,
    Flag,
    KeyFault,
    Positive,
    Real,
    Section,
    one_of,
)

SchemeName = Literal["euler", "backward-euler", "crank-nicolson", "bdf2", "sdirk"]


class TimeSection(Section):
    end: Positive = Field(description="the last time")
    step: Positive | None = Field(
        None, description="the longest step; shortened evenly to end exactly"
    )
    steps: Count | None = Field(
        None, description="the number of steps, instead of step; default 100"
    )
    scheme: Annotated[SchemeName, one_of(*get_args(SchemeName))] = Field(
        "crank-nicolson", description="euler, backward-euler, crank-nicolson, bdf2 or sdirk"
    )
    mass: Annotated[Literal["consistent", "lumped"], one_of("consistent", "lumped")] = Field(
        "consistent", description="consistent, or lumped by row sums"
    )
    initial: Annotated[Literal["project", "interpolate"], one_of("project", "interpolate")] = Field(
        "project", description="project (in L2) or interpolate the initial data"
    )
    smooth_start: AutoFlag = Field(
        "auto",
        description="begin Crank-Nicolson with four backward Euler half-steps; auto: on rough data",
    )
    allow_unstable: Flag = Field(False, description="run explicit Euler past its stable step")
    snapshots: Annotated[list[Real], LISTED, SCALARS] = Field(
        default_factory=list, description="times at which to keep u"
    )
    levels: Annotated[list[Real], LISTED, SCALARS] = Field(
        default_factory=list, description="values of u; tells when each probe first reaches them"
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.step and self.steps:
            raise KeyFault("steps", "give step or steps, not both")
        if self.end / (self.step or self.end / (self.steps or 1)) > 1e9:
            raise KeyFault(
                "step" if self.step else "steps", "that is over the limit of 1e9 steps; take fewer"
            )
        if late := [time for time in self.snapshots if not 0 <= time <= self.end * (1 + 1e-12)]:
            raise KeyFault(
                "snapshots",
                f"{late[0]:g} is outside [0, {self.end:g}]; remove it or raise time.end",
            )
        return self if self.step or self.steps else self.model_copy(update={"steps": 100})
