"""What the demo's controllers received, as a table for the terminal."""

from rich import box
from rich.console import Console
from rich.table import Table

from dispatcher.demo.stage import Demo
from dispatcher.demo.world import PUMP_KW
from dispatcher.records.plan import Plan


def print_received(console: Console, demo: Demo, plan: Plan) -> None:
    """Schedules and setpoints are read from the controllers, and their answers from the daemon."""
    status = demo.daemon.status()
    answers = {answer.device: answer.status for answer in status.plans[-1].acknowledgements}
    table = Table("Controller", box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1), pad_edge=False)
    for heading in ("Steps", "Least\nkW", "Most\nkW", "Answer", "Planned\nnow, kW", "Setpoint\nnow, kW", "Role"):
        table.add_column(heading, justify="right", no_wrap=True)
    for controller in demo.controllers:
        powers_kw = [step.power_kw for step in controller.schedules[-1].steps]
        command = controller.command(status.time)
        now = (f"{command.order.power_kw:z.1f}", command.order.role) if command else ("", "local")
        span = (f"{power_kw:z.1f}" for power_kw in (min(powers_kw), max(powers_kw)))
        planned = [step.power_kw for each in controller.schedules for step in each.steps if step.covers(status.time)]
        answer = answers[controller.device]
        table.add_row(controller.device, str(len(powers_kw)), *span, answer, f"{planned[0]:z.1f}", *now)
    console.print(f"What each simulated controller received over MQTT for {plan.date}, and for now", style="bold")
    console.print(f"Plan {plan.plan_id}", soft_wrap=True)
    console.print(table)
    if field := demo.field:
        written = {each.device: field.setpoint_kw(each.device) for each in demo.controllers}
        registers = ", ".join(f"{device} {kw:z.1f}" for device, kw in written.items() if kw is not None)
        local = ", ".join(device for device, kw in written.items() if kw is None)
        console.print(
            f"The gateway is all of these controllers. In the machines' Modbus registers, in kW: {registers}."
        )
        console.print(f"On local control: {local}.\n")
    nightly = demo.daemon.journal.revisions(status.time.date())[0] if demo.daemon.journal else None
    if nightly and (step := nightly.step_at(status.time)):
        console.print(
            f"A {PUMP_KW} kW pump has started that no forecast knew of: the electric load is "
            f"{status.loads['electric_kw'].value:.0f} kW, where {step.electric_load_kw:.0f} kW was planned for. "
            "The setpoints above were solved again from the meters.\n"
        )
