"""The two things that a format's reader can give: a table, or a simulator's fixes."""

from typing import NamedTuple

from aegis_gym.scenario.trace_sections import Coordinates
from aegis_gym.support.compiling import Array
from aegis_gym.traces.files.unpacking import Part
from aegis_gym.traces.parsing.layout import Wanted
from aegis_gym.traces.parsing.table import Records

COLUMN_SETTINGS = ("latitude_column", "longitude_column", "x_column", "y_column", "position_column")
TEXT_SETTINGS = ("decimal", "delimiter")
TIME_SETTINGS = ("time_column", "period_s", "time_unit", "day_first", "time_format")


class TableSource(NamedTuple):
    """Measured places. They are cleaned as those of any table."""

    rows: Part | Records
    log: Coordinates
    """The user's settings, with those that follow from the format."""
    spare_columns: tuple[Wanted, ...] = ()
    """A second pair of coordinates, for the rows that lack the first."""


class Fixes(NamedTuple):
    """What a simulator wrote. The times are on its clock, which starts at 0."""

    times_s: Array
    places: Array
    groups: Array
    """For each fix, the number of its user."""
    are_waypoints: bool = False
    """Whether a user moves in a straight line between two fixes, however far apart they are."""
