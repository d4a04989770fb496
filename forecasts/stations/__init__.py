"""Hourly observations of CWA's weather stations, as its CODiS site and collections of its files give them."""
