"""One look at all the meters together: what each carrier's balance confirms, refutes or stands in for.

Times are Unix seconds.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from dispatcher.config import Config
from dispatcher.config.model import RENEWABLES
from dispatcher.state.balance import Balance, Dispute, Sheet, Span, Term
from dispatcher.state.imports import Import
from dispatcher.state.meters import AT_ONCE_S, SMOOTHING_S, Figure, Measured, Signal
from dispatcher.state.picture import TOTAL, Picture
from solver.plant import GRID, Carrier
from solver.plant.units import LOAD_NAMES

if TYPE_CHECKING:
    from dispatcher.state.site import SiteState

SMALLEST_LOAD_SHARE = 0.05  # a load is measured against at least this share of all the loads
TEMPERATURE_SPAN_C = 20  # and a temperature against at least this
DOUBT_SHARE = 0.25  # of a balance's noise: less doubt than this is not worth moving a machine for
AT_LIMIT_SHARE = 0.08  # PV and wind that read this near to our limit are held back by it
# A later carrier needs the outputs of the units that draw on it.
ORDER: tuple[Carrier, ...] = ("cooling", "heat", "electricity")
GRID_KW = f"{GRID}_kw"


class Scan:
    """Making one does the work. Its tables are those of the next state, and `picture` has the verdicts on the units."""

    def __init__(self, config: Config, state: "SiteState") -> None:
        self._config, self._state = config, state
        self.picture = picture = Picture(config, state)
        self.loads, self.balances, self.figures = dict(state.loads), dict(state.balances), dict(state.figures)
        self.imports, self.doubt_kw = state.imports, state.doubt_kw
        if meter := picture.meter("temperature_c"):
            self._take("temperature_c", Measured(meter.at, meter.value), meter.value)
            known = self.loads["temperature_c"]
            picture.temperature_c = known.value if known.count else meter.value
        for carrier in ORDER:
            sheet = picture.sheet(carrier)
            if sheet.balancer is None or sheet.is_blind:
                self._without_balance(carrier, sheet)
            elif sheet.load:
                self._with_load_meter(carrier, sheet, sheet.balancer, sheet.load)
            else:
                self._without_load_meter(carrier, sheet, sheet.balancer)
        for name in (name for name in config.plan_devices if name != GRID):
            if meter := picture.meter(key := f"{name}_kw"):
                is_belied = picture.verdicts.get(name) == "refuted"
                self._note(key, Figure(meter.at, picture.kw[name] if is_belied else meter.value))

    def _with_load_meter(self, carrier: Carrier, sheet: Sheet, balancer: Term, load: Term) -> None:
        """The load meter and the balance check each other. Where they disagree, the suspect's reading is repaired."""
        picture, balance, electric = self.picture, self.balances.get(carrier) or Balance(), carrier == "electricity"
        self._judge_followers(sheet, balance.gap_kw, may_refute=True)
        if any(term.name in self._state.unscanned for term in sheet.terms):
            self.balances[carrier] = balance = balance.after(sheet, balancer)
        dispute, surprise_kw, suspect = balance.dispute, sheet.surprise_kw(balance.gap_kw), balance.suspect(sheet)
        kw, unchecked_kw = {term.name: term.kw for term in sheet.terms}, abs(surprise_kw) + sheet.unknown_kw.width
        if suspect and not suspect.is_follower:
            kw[suspect.name], unchecked_kw = suspect.repaired_kw(surprise_kw), math.inf
        if suspect is load and load.expected_kw is not None:  # as far as the unknown allows, it has not moved
            kw[load.name] = sheet.nearest_load_kw(load.expected_kw, load.kw - balance.gap_kw)
        if suspect and suspect.device and dispute and not dispute.is_hidden:
            by_order_kw = picture.expected_kw.get(suspect.device) if picture.follows(suspect.device) else None
            picture.kw[suspect.device] = suspect.repaired_kw(surprise_kw) if by_order_kw is None else by_order_kw
            picture.verdicts[suspect.device] = "refuted"
        elif (
            balancer.device in picture.verdicts
            and unchecked_kw < abs(balancer.kw - picture.expected_kw[balancer.device]) / 2
        ):
            picture.verdicts[balancer.device] = "confirmed"

        load_kw = max(kw[load.name], 0.0)
        felt_kw = max(load_kw + balance.gap_kw * electric, 0.0)  # with the gap, the grid ends where it is ordered
        if suspect is not load:
            reading, unsure_kw = Measured(load.meter.at, felt_kw), unchecked_kw + sheet.behind_moved_kw
            self._take(load.name, reading, load.meter.value, unsure_kw, sheet.behind_at, exact=electric)
        else:
            told_kw = None if dispute and dispute.is_guess else load_kw + sheet.behind_kw
            self._take(load.name, Measured(balancer.meter.at, felt_kw), told_kw, oldest=sheet.oldest, exact=electric)
        if electric:
            self._take_renewables(sheet, kw, unchecked_kw)
            # The net load by the load meter alone and by the grid meter alone, less the one that we go by.
            by_grid_kw = surprise_kw if suspect is balancer else 0.0
            by_loads_kw = -balance.gap_kw - (surprise_kw if suspect and suspect is not balancer else 0.0)
            self._doubt(sheet, dispute, (by_grid_kw, by_loads_kw))
            if meter := picture.meter(GRID_KW):
                is_guess = dispute is not None and dispute.is_guess and balancer.device == GRID
                new = Import(meter.at, kw[GRID_KW], is_sure=not is_guess)
                self._take_import(new, felt_kw - new.kw, unchecked_kw)

    def _without_load_meter(self, carrier: Carrier, sheet: Sheet, balancer: Term) -> None:
        """The balance is the load's only measurement, so nothing checks it."""
        key, electric, picture = f"{LOAD_NAMES[carrier]}_kw", carrier == "electricity", self.picture
        meter, known, kw = self._state.meters.get(key), self.loads.get(key), {t.name: t.kw for t in sheet.terms}
        # A unit's reading that would make the load jump, where its order would not, is the meter's fault.
        self._judge_followers(sheet, known.mean if known else None, may_refute=electric)
        is_awaited = meter is not None and picture.now - meter.at < self._config.realtime.interval_s
        balance, repair_kw = self.balances.get(carrier) or Balance(), 0.0
        if not is_awaited and any(term.name in self._state.unscanned for term in sheet.terms):
            belied = next((term for term in sheet.terms if picture.verdicts.get(term.device or "") == "refuted"), None)
            self.balances[carrier] = balance = balance.alone(sheet, balancer, belied) if electric else Balance()
        dispute = None if is_awaited else balance.dispute
        if dispute and dispute.meter == balancer.name:
            if not (dispute.is_sure and dispute.ratio):  # nothing else knows what it should read
                if dispute.fault != "frozen" and (dispute.seconds or (balance.echo and balance.echo.run)):
                    self.loads.pop(key, None)  # what it has told of the load is wrong too
                return
            kw[balancer.name] = balancer.kw / dispute.ratio
            repair_kw = kw[balancer.name] - balancer.kw
        is_known = sheet.unknown_kw.width <= sheet.noise_kw
        load_kw = sheet.residual_kw + sheet.trim_kw + repair_kw
        load_kw = max(sheet.nearest_load_kw(known.mean, repair_kw) if known and not is_known else load_kw, 0.0)
        # Vented heat can hide the load for hours. Its last value then ages, and the forecast takes over.
        is_news = is_known or (known is not None and (electric or load_kw != known.mean))
        if is_news and not is_awaited and key not in self._config.loads.absent:
            told_kw = max(load_kw - sheet.trim_kw, 0.0) + sheet.behind_kw if is_known and sheet.is_whole else None
            self._take(key, Measured(balancer.meter.at, load_kw), told_kw, oldest=sheet.oldest, exact=electric)
        if electric:
            self.doubt_kw = self.doubt_kw if is_awaited else Span()
            self._take_renewables(sheet, kw, math.inf)
            if grid := picture.meter(GRID_KW):
                self._take_import(Import(grid.at, kw[GRID_KW]), load_kw - kw[GRID_KW])

    def _without_balance(self, carrier: Carrier, sheet: Sheet) -> None:
        """Each meter stands alone. A balancing device without one is taken to close the balance."""
        picture, load, balance = self.picture, sheet.load, self.balances.get(carrier) or Balance()
        balancer, gap_kw = picture.balancer(carrier), balance.gap_kw * (carrier == "electricity")
        if balance.dispute and picture.now - balance.at > self._config.mqtt.telemetry_max_age_s:
            self.balances[carrier] = replace(balance, dispute=None)
        if load:
            self._take(load.name, Measured(load.meter.at, max(load.kw + gap_kw, 0.0)), load.meter.value)
        if load and balancer and not sheet.is_blind:
            rating = picture.ratings[balancer]
            picture.kw[balancer] = min(max(gap_kw - sheet.residual_kw, rating.low_kw), rating.high_kw)
        if carrier != "electricity":
            return
        self.doubt_kw = Span()
        self._take_renewables(sheet, {term.name: term.kw for term in sheet.terms}, math.inf)
        if grid := picture.meter(GRID_KW):
            self._take_import(Import(grid.at, grid.value), 0.0)
        elif load and balancer == GRID and sheet.is_whole:
            self._take_import(Import(load.meter.at, picture.kw[GRID], is_metered=False), load.kw - picture.kw[GRID])

    def _judge_followers(self, sheet: Sheet, usual_kw: float | None, *, may_refute: bool) -> None:
        """Whether the balance closes with each unit's reading or with its order. `usual_kw` is its usual residual."""
        picture = self.picture
        terms = {t.device: t for t in sheet.terms if t.device in picture.expected_kw and picture.follows(t.device)}
        gaps_kw = {name: term.kw - picture.expected_kw[name] for name, term in terms.items()}
        if picture.sent and picture.sent.interval_s <= SMOOTHING_S:  # else a small gap is no sign of the next
            sheet.trim_kw = -sum(kw for name, kw in gaps_kw.items() if name not in picture.verdicts)
        for name in (name for name in terms if name in picture.verdicts):
            gap_kw, before = gaps_kw[name], picture.unit(name).astray
            verdict = before.verdict if before else "unchecked"
            if usual_kw is not None:
                surprise_kw, room_kw = sheet.surprise_kw(usual_kw), abs(gap_kw) / 2 - sheet.unknown_kw.width
                if abs(surprise_kw) < room_kw:
                    verdict = "confirmed"
                elif (
                    abs(surprise_kw - gap_kw) < room_kw and may_refute and (sheet.load or abs(gap_kw) > sheet.noise_kw)
                ):
                    verdict = "refuted"
            is_lasting = before is not None and terms[name].meter.at > before.since
            is_believed = verdict == "confirmed" or (verdict == "unchecked" and is_lasting)
            picture.verdicts[name], picture.kw[name] = verdict, terms[name].kw - gap_kw * (not is_believed)
            sheet.trim_kw -= gap_kw * (not is_believed)

    def _doubt(self, sheet: Sheet, dispute: Dispute | None, others_kw: tuple[float, ...]) -> None:
        """Note how far off the net load is, if we believe the wrong meter. Without a dispute, only upwards."""
        others_kw = () if dispute and dispute.is_certain else others_kw
        doubt_kw, least_kw = (
            Span(min((0.0, *others_kw)) * bool(dispute), max((0.0, *others_kw))),
            DOUBT_SHARE * sheet.noise_kw,
        )
        if max(abs(new - old) for new, old in zip(doubt_kw, self.doubt_kw, strict=True)) > least_kw:
            self.doubt_kw = doubt_kw
        elif doubt_kw.width < least_kw / 2:
            self.doubt_kw = Span()

    def _take_import(self, new: Import, beside_kw: float, unchecked_kw: float = math.inf) -> None:
        last, live = self.imports.last, self.picture.live
        if last is None or new.at >= last.at:
            expected_kw = live.step.grid_kw if live else None
            self.imports = self.imports.after(self._config, new, beside_kw, expected_kw, unchecked_kw)
            if new.is_metered and (supply := self.imports.supply):
                self._note(GRID_KW, Figure(new.at, new.kw, supply.dropped, supply.doubt))

    def _take_renewables(self, sheet: Sheet, kw: dict[str, float], unchecked_kw: float) -> None:
        picture, keys = self.picture, self.picture.sources
        sizes = {key: picture.forecast(key) or float(key == keys[-1]) * 1e-6 for key in keys}
        for key in keys:
            if meter := picture.meter(key if key in kw else TOTAL):
                read_kw = max(kw[key] if key in kw else kw[TOTAL] * sizes[key] / sum(sizes.values()), 0.0)
                free_kw = self._uncurtailed_kw(key, read_kw)
                unchecked = unchecked_kw if free_kw == read_kw else 0.0
                self._take(key, Measured(meter.at, free_kw), read_kw if key in kw else None, unchecked)
        total, own = picture.meter(TOTAL), [term.meter for term in sheet.terms if term.name in keys]
        if total and own and TOTAL in self._state.unscanned and all(abs(m.at - total.at) <= AT_ONCE_S for m in own):
            # Their controller's total is set against their own meters, which the site's balance has checked.
            read_kw, term = sum(kw[key] for key in keys), Term(TOTAL, -1, total.value, total)
            check = Sheet([term], rest_kw=read_kw, unknown_kw=Span(0.0, max(read_kw - picture.limit_kw, 0.0)))
            self.balances[RENEWABLES] = (self.balances.get(RENEWABLES) or Balance()).after(check, term)

    def _uncurtailed_kw(self, key: str, read_kw: float) -> float:
        """While we curtail PV and wind, their meters show our limit and not what they could give.

        That is then no less than the forecast, nor than we last took it to be, unless a limit of zero hides the night.
        """
        step = self.picture.sent.step if self.picture.sent else None
        if not (step and step.curtailed_kw):
            return read_kw
        last_kw, share = getattr(step, key), 1 - step.curtailed_kw / max(step.pv_kw + step.wind_kw, 1e-9)
        if abs(read_kw - share * last_kw) > AT_LIMIT_SHARE * read_kw + 1e-3:
            return read_kw
        return float(max(read_kw, self.picture.forecast(key) or 0.0, last_kw * (read_kw > 1e-3)))

    def _take(
        self,
        key: str,
        reading: Measured,
        told: float | None,
        unchecked: float = math.inf,
        oldest: float = math.inf,
        *,
        exact: bool = False,
    ) -> None:
        """Add to a load's signal. `told` is the figure for the history, as a load meter would give it."""
        forecast, step = self.picture.forecast(key), self.picture.sent.step if self.picture.sent else None
        all_kw = step.electric_load_kw + step.heat_load_kw + step.cooling_load_kw if step else 0.0
        least = TEMPERATURE_SPAN_C if key == "temperature_c" else SMALLEST_LOAD_SHARE * all_kw
        before = Signal.begun(self.loads.get(key), reading.at, reading.value if forecast is None else forecast)
        self.loads[key] = signal = before.after(reading, least, unchecked, oldest, exact=exact)
        if told is not None:
            self._note(key, Figure(reading.at, told, signal.dropped, signal.doubt))

    def _note(self, key: str, figure: Figure) -> None:
        before = self.figures.get(key)
        if before is None or figure.at > before.at or (figure.at == before.at and figure != before):
            self.figures[key] = figure
