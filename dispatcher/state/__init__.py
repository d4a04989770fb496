"""What we know of the site, as one immutable value. Start at `site.py`."""

from dispatcher.state.meters import Measured
from dispatcher.state.setpoints import Day, Sent
from dispatcher.state.site import SiteState

__all__ = ["Day", "Measured", "Sent", "SiteState"]
