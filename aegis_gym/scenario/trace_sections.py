"""The scenario sections that describe measured files. `aegis_gym.traces` reads them."""

from functools import cached_property
from typing import Any, Literal, Self

from pydantic import ConfigDict, field_validator, model_validator

from aegis_gym.scenario.fields import CHOSEN, Section, Span, setting


class Trace(Section):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    files: tuple[str, ...] = setting(..., "Files, folders or patterns, relative to this file")
    column: str | None = setting(
        None, "The values' heading, or position from 1; not needed for a bare column"
    )
    time_column: str | None = setting(None, "The times' heading, or position from 1")
    period_s: float | None = setting(
        None, "Time between rows, where there is no time column", CHOSEN, 1e-9, 1e7, "s"
    )
    speedup: float = setting(1.0, "Replay this many times faster than measured", CHOSEN, 1e-3, 1e7)
    max_gap_s: float | None = setting(
        None, "Longer gaps split the trace; unset, 5 samples or 5 s if more", CHOSEN, 0, 1e9, "s"
    )
    missing: tuple[str, ...] = setting((), "Further marks or numbers that mean no measurement")
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None = setting(
        None, "Unit of numeric times, where it cannot be told"
    )
    day_first: bool | None = setting(None, "Whether 01/02 is 1 February, where it cannot be told")
    time_format: str | None = setting(None, "A strptime format, for unusual dates")
    decimal: Literal[".", ","] | None = setting(None, "The decimal mark, where it cannot be told")
    delimiter: str | None = setting(None, "The character between fields, if it is unusual")
    encoding: str | None = setting(None, "The files' encoding, if not Unicode or Windows-1252")

    @field_validator("files", "missing", mode="before")
    @classmethod
    def _as_texts(cls, given: Any) -> Any:
        many = given if isinstance(given, list | tuple) else [given]
        return [str(one) if hasattr(one, "__fspath__") else one for one in many]

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.files:
            raise ValueError("files is empty")
        if (self.time_column is None) == (self.period_s is None):
            raise ValueError("set either time_column or, where there is none, period_s")
        if self.time_column is not None and self.column is None:
            raise ValueError("set column to say which one holds the values")
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(f"delimiter must be one character, got {self.delimiter!r}")
        return self

    @cached_property
    def parsed(self) -> dict[Any, Any]:
        """Where the reader keeps the data, so that it travels with copies and pickles."""
        return {}


class ChannelTrace(Trace):
    reference_power_dbm: float = setting(
        15.0, "Reference-signal power; gain in dB = value - this", CHOSEN, -30, 100, "dBm"
    )
    valid_dbm: Span = setting(
        (-156.0, -31.0), "Values outside this range are gaps", CHOSEN, -300, 100, "dBm"
    )


class LoadTrace(Trace):
    unit: Literal["percent", "fraction"] | None = setting(
        None, "Unit of the utilisation, where it cannot be told"
    )
