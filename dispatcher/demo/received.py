"""What the demo's controllers received, as a table for the terminal."""

from rich import box
from rich.console import Console
from rich.table import Table

from dispatcher.demo.stage import Demo
from dispatcher.records.plan import Plan


def print_received(console: Console, demo: Demo, plan: Plan) -> None:
    """Schedules and setpoints are read from the controllers, and their answers from the daemon."""
    status = demo.daemon.status()
    answers = {answer.device: answer.status for answer in status.plans[-1].acknowledgements}
    table = Table("Controller", box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1), pad_edge=False)
    for heading in ("Steps", "Least\nkW", "Most\nkW", "Answer", "Setpoint\nnow, kW", "Role"):
        table.add_column(heading, justify="right", no_wrap=True)
    for controller in demo.controllers:
        powers_kw = [step.power_kw for step in controller.schedules[-1].steps]
        command = controller.command(status.time)
        now = (f"{command.order.power_kw:z.1f}", command.order.role) if command else ("", "local")
        span = (f"{power_kw:z.1f}" for power_kw in (min(powers_kw), max(powers_kw)))
        table.add_row(controller.device, str(len(powers_kw)), *span, answers[controller.device], *now)
    console.print(f"What each simulated controller received over MQTT for {plan.date}, and for now", style="bold")
    console.print(f"Plan {plan.plan_id}", soft_wrap=True)
    console.print(table)
