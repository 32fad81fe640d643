"""Two hourly series from the UCI repository, prepared as in the paper's experiment."""

import dataclasses

import numpy as np

from ctw_jax.datasets.files import Folder, PublicFile

_FIRST_DAY = 24  # Beijing's first 24 hours have no target.
_ARCHIVE = "https://archive.ics.uci.edu/static/public"
METRO = PublicFile(
    name="Metro_Interstate_Traffic_Volume.csv",
    url=f"{_ARCHIVE}/492/metro+interstate+traffic+volume.zip",
    member="Metro_Interstate_Traffic_Volume.csv.gz",
    columns=(
        *("holiday", "temp", "rain_1h", "snow_1h", "clouds_all"),
        *("weather_main", "traffic_volume"),
    ),
    rows=48_204,
)
BEIJING = PublicFile(
    name="PRSA_data_2010.1.1-2014.12.31.csv",
    url=f"{_ARCHIVE}/381/beijing+pm2+5+data.zip",
    member="PRSA_data_2010.1.1-2014.12.31.csv",
    columns=("pm2.5", "DEWP", "TEMP", "PRES", "Iws", "Is", "Ir"),
    rows=43_824,
)


def metro(data_dir: Folder = None, *, download: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Loads `(X, y)` for 48,204 hours of Metro Interstate Traffic (John Hogue, 2019; CC BY 4.0).

    The features are holiday, temperature, log rain, snow, clouds and clear sky, centred over the
    whole file, and a bias. Each row has norm 1.

    Args:
      data_dir: the folder of the CSV file: by default `$CTW_JAX_DATA`, then a cache folder.
      download: whether to fetch the file into that folder if it is not there.

    Returns:
      The features `[48204, 7]` and the hourly traffic volumes, in float64.
    """
    table = METRO.load(data_dir, download)
    kelvin, rain = table["temp"].astype(float), table["rain_1h"].astype(float)
    # A temperature of 0 K marks a gap, which is filled with the last real reading.
    last_reading = np.maximum.accumulate(np.arange(len(kelvin)) * (kelvin > 0))
    features = np.column_stack(
        [
            _plus_or_minus(table["holiday"] != "None"),
            kelvin[last_reading],
            np.log(np.maximum(rain, rain[rain > 0].min())),
            _plus_or_minus(table["snow_1h"].astype(float) > 0),
            table["clouds_all"].astype(float),
            _plus_or_minus(table["weather_main"] == "Clear"),
        ]
    )
    return _on_the_sphere(features - features.mean(axis=0)), table["traffic_volume"].astype(float)


def raw_metro(data_dir: Folder) -> np.ndarray:
    """Loads Metro's temperature, rain, clouds, hour and weekday, with nothing done to them."""
    numbers = "temp", "rain_1h", "clouds_all"
    table = dataclasses.replace(METRO, columns=(*numbers, "date_time")).load(data_dir, False)
    hours = table["date_time"].astype("datetime64[h]").astype(int)
    weekdays = (hours // 24 + 3) % 7  # The count of hours starts on a Thursday.
    return np.column_stack([*(table[name].astype(float) for name in numbers), hours % 24, weekdays])


def beijing(data_dir: Folder = None, *, download: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Loads `(X, y)` for 43,800 hours of Beijing PM2.5 (Liang et al., 2015; CC BY 4.0).

    The features are dew point, temperature, pressure, log(1 + x) of wind, snow and rain, and a
    bias. They are not centred, as in the published experiment. Each row has norm 1. The first day,
    which has no target, is dropped, and later gaps are interpolated.

    Args:
      data_dir: the folder of the CSV file: by default `$CTW_JAX_DATA`, then a cache folder.
      download: whether to fetch the file into that folder if it is not there.

    Returns:
      The features `[43800, 7]` and the hourly concentrations, in float64.
    """
    table = {name: cells[_FIRST_DAY:] for name, cells in BEIJING.load(data_dir, download).items()}
    weather = [table[name].astype(float) for name in ("DEWP", "TEMP", "PRES")]
    accumulated = [np.log(1 + table[name].astype(float)) for name in ("Iws", "Is", "Ir")]
    hours, known = np.arange(len(table["pm2.5"])), table["pm2.5"] != "NA"
    target = np.interp(hours, hours[known], table["pm2.5"][known].astype(float))
    return _on_the_sphere(np.column_stack(weather + accumulated)), target


def _plus_or_minus(flags: np.ndarray) -> np.ndarray:
    return 2.0 * flags - 1


def _on_the_sphere(features: np.ndarray) -> np.ndarray:
    """Scales each row to norm 1/sqrt(2) and appends that constant, so every row has norm 1."""
    directions = features / np.linalg.norm(features, axis=1, keepdims=True)
    return np.column_stack([directions, np.ones(len(features))]) / np.sqrt(2)
