"""Made-up years of sites that are unlike the campus and unlike each other, to see that the learner is general."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from forecasts.calendar import Holidays


class Year:
    """The clock, weather and chance of one site's 2019."""

    def __init__(self, timezone, country, mean_c, swing_c, seed):
        self.hours = pd.date_range("2019-01-01", "2020-01-01", freq="h", tz=timezone, inclusive="left")
        self.holidays = Holidays(country)
        self.random = np.random.default_rng(seed)
        self.hour, self.weekday, self.day = (
            np.asarray(part) for part in (self.hours.hour, self.hours.day_of_week, self.hours.day_of_year)
        )
        self.holiday = np.isin(self.hours.date, list(self.holidays.in_year(2019)))
        self.air_c = mean_c + swing_c * np.cos(2 * np.pi * (self.day - 205) / 365) + 3 * self.drift(60)
        self.air_c += 3.5 * np.cos(2 * np.pi * (self.hour - 15) / 24)
        self.walls_c = pd.Series(self.air_c).ewm(halflife=10).mean().to_numpy()

    def drift(self, hours):
        keep = np.exp(-1 / hours)
        return lfilter([np.sqrt(1 - keep**2)], [1, -keep], self.random.normal(size=len(self.hours)))

    def between(self, start, end):
        return (self.hour >= start) & (self.hour < end)

    def metered(self, noise, **loads_kw):
        noisy = {
            load: kw * np.exp(noise * (0.7 * self.drift(1) + 0.7 * self.drift(100))) for load, kw in loads_kw.items()
        }
        return pd.DataFrame({**noisy, "temperature_c": self.air_c}, index=self.hours), self.holidays


def hotel():
    """Tropical, and fullest at weekends and on holidays."""
    year = Year("Asia/Singapore", "SG", 27, 1.5, seed=1)
    guests = 0.6 + 0.3 * ((year.weekday >= 5) | year.holiday) + 0.06 * year.drift(300)
    showers = year.between(6, 9) | year.between(19, 23)
    return year.metered(
        0.06,
        electric_kw=300 + 350 * guests * (0.5 + year.between(7, 23)),
        heat_kw=guests * (40 + 220 * showers),
        cooling_kw=(0.5 + guests) * 45 * np.maximum(year.air_c - 16, 0),
    )


def factory():
    """Shut on Mondays and Tuesdays, for two weeks in August, and half as large again from June. No cooling."""
    year = Year("America/Chicago", None, 11, 14, seed=2)
    running = (year.weekday >= 2) & year.between(6, 22) & ((year.day < 217) | (year.day > 230))
    size = np.where(year.day > 152, 1.5, 1.0)
    return year.metered(
        0.05,
        electric_kw=size * (900 + 4000 * running),
        heat_kw=size * 2500 * running + 90 * np.maximum(14 - year.walls_c, 0) + 100,
        cooling_kw=np.zeros(len(year.hours)),
    )


def hospital():
    """Cold winters, slow walls, and never shut."""
    year = Year("Europe/Berlin", "DE", 10, 10, seed=3)
    clinics = (year.weekday < 5) & ~year.holiday & year.between(7, 17)
    return year.metered(
        0.04,
        electric_kw=1100 + 450 * clinics + 12 * np.maximum(year.air_c - 18, 0),
        heat_kw=(300 + 110 * np.maximum(16 - year.walls_c, 0)) * (1 + 0.2 * year.between(5, 10)),
        cooling_kw=60 + (50 + 35 * clinics) * np.maximum(year.air_c - 15, 0),
    )


def office():
    """Small and noisy, with Friday and Saturday off and plant that is switched over by the calendar."""
    year = Year("Asia/Jerusalem", "IL", 19, 8, seed=4)
    used = ~np.isin(year.weekday, (4, 5)) & ~year.holiday & year.between(8, 18)
    summer = (year.day > 115) & (year.day < 305)
    return year.metered(
        0.15,
        electric_kw=2 + 7.0 * used,
        heat_kw=used * ~summer * 1.2 * np.maximum(20 - year.walls_c, 0),
        cooling_kw=used * summer * 1.5 * np.maximum(year.air_c - 18, 0),
    )


SITES = {site.__name__: site for site in (hotel, factory, hospital, office)}
