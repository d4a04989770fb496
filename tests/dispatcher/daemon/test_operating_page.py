"""docs/operating.md against the code."""

import re
import shlex
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from typing import get_args

from dispatcher.journal import Journal
from dispatcher.journal.schema import MIGRATIONS
from dispatcher.records.status import AlarmCode

PAGE = (Path(__file__).parents[3] / "docs" / "operating.md").read_text(encoding="utf-8")


def first_column(heading):
    section = PAGE.split(f"# {heading}\n")[1].split("\n#")[0]
    return set(re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE))


def test_every_alarm_has_a_remedy():
    assert first_column("Status and alarms") == set(get_args(AlarmCode))


def test_every_table_is_described(site):
    with site.start().daemon.journal.database.reading() as connection:
        tables = connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
    assert first_column("Format") == {name for (name,) in tables}
    assert f"The schema's version is {len(MIGRATIONS)}," in PAGE


def test_the_backup_command_works_beside_a_daemon(site, tmp_path):
    site.start()
    script = shlex.split(re.search(r"^python3 (-c '.*')", PAGE, re.MULTILINE)[1])
    subprocess.run([sys.executable, *script, site.config.journal.path, tmp_path / "backup"], check=True)
    with closing(Journal.open(tmp_path / "backup")) as backup:
        assert backup.latest_plan(site.today) == site.broker.plan(site.today)
