"""The scenario sections that describe measured files. `aegis_gym.traces` reads them."""

from functools import cached_property
from typing import Any, Literal, Self, get_args

from pydantic import ConfigDict, field_validator, model_validator

from aegis_gym.scenario.fields import CHOSEN, Section, Span, setting

MAHIMAHI = "mahimahi"
_Power = Literal["dbm", "w", "mw"]
_Ratio = Literal["db", "linear"]
_Rate = Literal[
    "bps", "kbps", "mbps", "gbps", "byte/s", "kbyte/s", "mbyte/s", "gbyte/s", "mahimahi"
]
UNITS = {"rsrp": get_args(_Power), "sinr": get_args(_Ratio), "throughput": get_args(_Rate)}
"""For each quantity of a channel, the values of the setting `unit`."""
Centre = tuple[float, float] | None
"""The setting mobility.centre."""
DEGREES = "deg"
METRES_IN = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "mi": 1609.344}


class Log(Section):
    """Files with a row for each measurement or request."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    files: tuple[str, ...] = setting(..., "Files, folders or patterns, relative to this file")
    time_column: str | tuple[str, ...] | None = setting(
        None, "The times' heading, or position from 1; a list joins a date and a time of day"
    )
    speedup: float = setting(1.0, "Replay this many times faster than measured", CHOSEN, 1e-3, 1e7)
    missing: tuple[str, ...] = setting((), "Further marks or numbers that mean no measurement")
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None = setting(
        None, "Unit of numeric times, where it cannot be told"
    )
    day_first: bool | None = setting(None, "Whether 01/02 is 1 February, where it cannot be told")
    time_format: str | None = setting(None, "A strptime format, for unusual dates")
    decimal: Literal[".", ","] | None = setting(None, "The decimal mark, where it cannot be told")
    delimiter: str | None = setting(None, "The character between fields, if it is unusual")
    encoding: str | None = setting(None, "The files' encoding, if not Unicode or Windows-1252")
    group_by: tuple[str, ...] | None = setting(
        None, "Columns that tell a file's recordings apart; [] says that it holds one"
    )
    where: dict[str, tuple[str, ...]] | None = setting(
        None, 'Keep only rows with these values, as in { CPU = "all" }'
    )

    @field_validator("files", "missing", "group_by", mode="before")
    @classmethod
    def _as_texts(cls, given: Any) -> Any:
        if given is None:
            return None
        many = given if isinstance(given, list | tuple) else [given]
        return [str(one) if hasattr(one, "__fspath__") else one for one in many]

    @field_validator("where", mode="before")
    @classmethod
    def _as_lists(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        lists = {key: one if isinstance(one, list | tuple) else [one] for key, one in given.items()}
        return {str(key): [str(one) for one in some] for key, some in lists.items()}

    @model_validator(mode="after")
    def _readable(self) -> Self:
        if not self.files:
            raise ValueError("files is empty")
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(f"delimiter must be one character, got {self.delimiter!r}")
        return self

    @property
    def time_columns(self) -> tuple[str, ...]:
        if isinstance(self.time_column, str):
            return (self.time_column,)
        return self.time_column or ()

    @cached_property
    def parsed(self) -> dict[Any, Any]:
        """Where the reader keeps the data, so that it travels with copies and pickles."""
        return {}

    def __hash__(self) -> int:
        return hash(self.files)  # `where` is a dict.


class Trace(Log):
    """A log of one quantity over time."""

    column: str | None = setting(
        None, "The values' heading, or position from 1; not needed for a bare column"
    )
    period_s: float | None = setting(
        None, "Time between rows, where there is no time column", CHOSEN, 1e-9, 1e7, "s"
    )
    max_gap_s: float | None = setting(
        None, "Longer gaps split the trace; unset, 5 samples or 5 s if more", CHOSEN, 0, 1e9, "s"
    )

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if bool(self.time_columns) == (self.period_s is not None):
            raise ValueError("set either time_column or, where there is none, period_s")
        if self.time_columns and self.column is None:
            raise ValueError("set column to say which one holds the values")
        return self


class ChannelTrace(Trace):
    quantity: Literal["rsrp", "sinr", "throughput"] = setting("rsrp", "What the values are")
    reference_power_dbm: float = setting(
        15.0, "Reference-signal power; gain in dB = RSRP - this", CHOSEN, -30, 100, "dBm"
    )
    valid_dbm: Span = setting(
        (-156.0, -31.0), "RSRP outside this range is a gap", CHOSEN, -300, 100, "dBm"
    )
    bandwidth_hz: float | None = setting(
        None, "The bandwidth that SINR or throughput was measured over", CHOSEN, 1e3, 1e13, "Hz"
    )
    unit: Literal[_Power, _Ratio, _Rate] | None = setting(
        None, "Unit of the values, where neither the cells nor the heading give it"
    )

    @model_validator(mode="after")
    def _has_a_gain(self) -> Self:
        if self.quantity == "rsrp" and self.bandwidth_hz:
            raise ValueError('bandwidth_hz is for quantity = "sinr" or "throughput"')
        if self.quantity != "rsrp" and self.bandwidth_hz is None:
            raise ValueError(
                f"set bandwidth_hz to the bandwidth that the {self.quantity} was measured over"
            )
        if self.unit and self.unit not in UNITS[self.quantity]:
            raise ValueError(f"{self.unit} is no unit of {self.quantity}")
        if self.unit == MAHIMAHI and self.period_s is None:
            raise ValueError(
                "a Mahimahi trace has no time_column; set period_s to the time over which its "
                "packets are summed, such as the length of a slot"
            )
        return self


class LoadTrace(Trace):
    unit: Literal["percent", "fraction"] | None = setting(
        None, "Unit of the utilisation, where it cannot be told"
    )
    idle: bool | None = setting(None, "Whether the values are the idle share, not the busy one")


class RequestTrace(Log):
    count_column: str | None = setting(None, "The number of requests in each row's interval")
    period_s: float | None = setting(
        None, "The interval that a row's time stands for; 0 if it is exact", CHOSEN, 0, 1e7, "s"
    )
    data_column: str | None = setting(None, "A size whose rank sets the input size")
    cycles_column: str | None = setting(None, "A size whose rank sets the workload")
    deadline_column: str | None = setting(None, "A number whose rank sets the deadline")
    max_gap_s: float | None = setting(
        None, "Longer silences split the log; unset, none does", CHOSEN, 0, 1e9, "s"
    )

    @model_validator(mode="after")
    def _has_times(self) -> Self:
        if not self.time_columns and (self.count_column is None or self.period_s is None):
            raise ValueError(
                "time_column is missing; for counts with no times, set count_column and period_s"
            )
        if self.count_column is not None and self.period_s == 0:
            raise ValueError("period_s must be above 0, since counts are over an interval")
        return self


class Coordinates(Log):
    """Files of places. A table needs its columns named, and other formats do not."""

    latitude_column: str | None = setting(None, "The latitudes' heading, or position from 1")
    longitude_column: str | None = setting(None, "The same for the longitudes; both in degrees")
    x_column: str | None = setting(None, "Instead of those, the column of distances to the east")
    y_column: str | None = setting(None, "The column of distances to the north")
    position_column: str | None = setting(
        None, "Instead of those, one column with both coordinates, such as POINT(41.88 12.49)"
    )
    position_order: Literal["lat,lon", "lon,lat"] | None = setting(
        None, "The order in position_column, where mobility.centre does not show it"
    )
    unit: Literal["m", "km", "cm", "mm", "ft", "mi", "deg"] | None = setting(
        None, "Unit of the coordinates, where neither the headings nor the format give it"
    )

    @property
    def coordinate_columns(self) -> dict[str, str]:
        """Those that are named, by their settings. East comes before north."""
        names = ("longitude_column", "latitude_column", "x_column", "y_column", "position_column")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @property
    def in_degrees(self) -> bool | None:
        """None if only the files can tell."""
        if self.unit is not None:
            return self.unit == DEGREES
        return self.x_column is None if self.coordinate_columns else None

    @model_validator(mode="after")
    def _one_pair_of_columns(self) -> Self:
        degrees, metres = (
            (self.latitude_column, self.longitude_column),
            (self.x_column, self.y_column),
        )
        given = [pair for pair in (degrees, metres) if pair != (None, None)]
        if len(given) > 1 or any(None in pair or pair[0] == pair[1] for pair in given):
            raise ValueError(
                "set latitude_column and longitude_column, or x_column and y_column, to two "
                "different columns"
            )
        if given and self.position_column is not None:
            raise ValueError("set position_column or a pair of columns, and not both")
        return self

    @model_validator(mode="after")
    def _unit_and_order_fit_the_columns(self) -> Self:
        if self.latitude_column is not None and not self.in_degrees:
            raise ValueError(
                f'latitudes are in degrees; for unit = "{self.unit}", set x_column and y_column'
            )
        if self.position_order and not (self.position_column is not None and self.in_degrees):
            raise ValueError("position_order is only for a position_column in degrees")
        return self


def require_one_map(in_degrees: set[bool], centre: Centre) -> None:
    """`in_degrees` has an answer for each file of servers.sites and of mobility.trace."""
    if len(in_degrees) > 1:
        raise ValueError(
            "one file of servers.sites and mobility.trace is in degrees and the other in metres, "
            "so they cannot share a map; give all in degrees, or all as x and y"
        )
    if True in in_degrees and centre and (abs(centre[0]) > 90 or abs(centre[1]) > 360):
        raise ValueError(
            f"mobility.centre = {list(centre)} is no [latitude, longitude] in degrees, as the "
            "files have them; the latitude comes first"
        )


class Sites(Coordinates):
    @model_validator(mode="after")
    def _stand_still(self) -> Self:
        if self.time_columns or self.group_by:
            raise ValueError("each row is a site, so time_column and group_by have no meaning here")
        return self


class PositionTrace(Coordinates):
    period_s: float | None = setting(
        None,
        "Time between a recording's rows, where there is no time column",
        CHOSEN,
        1e-9,
        1e7,
        "s",
    )
    max_gap_s: float | None = setting(
        None,
        "A user is absent in longer gaps; unset, 5 samples or 5 s if more",
        CHOSEN,
        0,
        1e9,
        "s",
    )
    max_speed_m_per_s: float = setting(
        100.0, "A faster step is a jump, which is not interpolated", CHOSEN, 0.01, 1e9, "m/s"
    )
    simultaneous: bool = setting(False, "Whether all users replay the same period of the files")

    @model_validator(mode="after")
    def _one_clock(self) -> Self:
        if self.time_columns and self.period_s is not None:
            raise ValueError("set time_column or period_s, and not both")
        return self
