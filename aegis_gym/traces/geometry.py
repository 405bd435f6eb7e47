"""A place is one complex number: x + iy in metres, or longitude + i latitude in degrees."""

from typing import Any

import numpy as np

from aegis_gym.support.compiling import Array

_RADIUS_M, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.694379990e-3
"""Of the WGS 84 ellipsoid."""
NOWHERE = complex(np.nan, np.nan)


def _from_the_axis(latitude: Any) -> tuple[Any, Any]:
    """The metres from the Earth's axis, and from the plane of the equator."""
    normal_m = _RADIUS_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    return normal_m * np.cos(latitude), normal_m * (1 - _ECCENTRICITY_SQUARED) * np.sin(latitude)


def metres_from(centre: Any, places: Any, in_degrees: bool) -> Any:
    """East + i north. Degrees keep their direction and their straight distance from the centre."""
    if not in_degrees:
        return places - centre
    latitude, turn = np.radians(np.imag(centre)), np.radians(np.real(places) - np.real(centre))
    (out_m, up_m), (own_out_m, own_up_m) = map(
        _from_the_axis, (np.radians(np.imag(places)), latitude)
    )
    east_m, outwards_m, upwards_m = (
        out_m * np.sin(turn),
        out_m * np.cos(turn) - own_out_m,
        up_m - own_up_m,
    )
    north_m = upwards_m * np.cos(latitude) - outwards_m * np.sin(latitude)
    distance_m = np.sqrt(east_m**2 + outwards_m**2 + upwards_m**2)
    return distance_m * np.exp(1j * np.arctan2(north_m, east_m))


def middle_of(places: Array, in_degrees: bool) -> complex:
    """The median of each coordinate, which a few stray fixes do not move."""
    east = places.real
    if in_degrees:  # They may lie on both sides of the date line.
        east = east - 360 * np.round((east - east[0]) / 360)
    return complex(np.median(east), np.median(places.imag))


def swapped(places: Any) -> Any:
    return 1j * np.conj(places)


def in_words(place: complex, in_degrees: bool, unit_m: float = 1.0) -> str:
    """As the setting `centre` takes it, if the files' unit is `unit_m` metres long."""
    if in_degrees:
        return f"[{place.imag:z.6f}, {place.real:z.6f}]"
    digits = 4 if unit_m > 1 else 1
    return f"[{place.real / unit_m:z.{digits}f}, {place.imag / unit_m:z.{digits}f}]"


def looks_like_degrees(places: Array) -> bool:
    """For places that are said to be in metres: whether they are small numbers, close together."""
    low, high = np.quantile([places.real, places.imag], [0.01, 0.99], axis=1)
    return bool(0 < (high - low).max() < 2 and 2 < np.abs([low, high]).max() <= 360)
