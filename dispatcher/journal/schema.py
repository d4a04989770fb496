"""The journal's tables. Times are Unix seconds, and dates are the site's.

A released migration is never edited. To change the schema, append one: version N is the first N of them.
"""

APPLICATION_ID = int.from_bytes(b"DSPJ")

Migration = tuple[str, ...]

MIGRATIONS: tuple[Migration, ...] = (
    (
        "CREATE TABLE configs (digest TEXT PRIMARY KEY, config TEXT NOT NULL)",
        """CREATE TABLE plans (
            plan_id TEXT PRIMARY KEY,
            date TEXT NOT NULL,
            revision INTEGER NOT NULL,
            created_at REAL NOT NULL,
            origin TEXT NOT NULL,
            pinned INTEGER NOT NULL,
            config_digest TEXT NOT NULL,
            plan TEXT NOT NULL,
            inputs TEXT NOT NULL
        )""",
        "CREATE INDEX plans_by_date ON plans (date, revision)",
        "CREATE INDEX plans_by_revision ON plans (revision)",
        """CREATE TABLE deliveries (
            plan_id TEXT NOT NULL,
            at REAL NOT NULL,
            delivered INTEGER NOT NULL,
            detail TEXT NOT NULL,
            PRIMARY KEY (plan_id, at, delivered)
        ) WITHOUT ROWID""",
        """CREATE TABLE acknowledgements (
            plan_id TEXT NOT NULL,
            device TEXT NOT NULL,
            status TEXT NOT NULL,
            reason TEXT,
            received_at REAL NOT NULL,
            PRIMARY KEY (plan_id, device)
        ) WITHOUT ROWID""",
        "CREATE TABLE replies (fetched_at REAL PRIMARY KEY, problem TEXT, body_gzip BLOB NOT NULL)",
        """CREATE TABLE telemetry (
            name TEXT NOT NULL,
            hour INTEGER NOT NULL,
            total REAL NOT NULL,
            readings INTEGER NOT NULL,
            first_at REAL NOT NULL,
            last_at REAL NOT NULL,
            last REAL NOT NULL,
            PRIMARY KEY (name, hour)
        ) WITHOUT ROWID""",
        """CREATE TABLE forecast_hours (
            hour INTEGER PRIMARY KEY,
            temperature_c REAL,
            model_pv_kw REAL,
            model_wind_kw REAL
        )""",
        "CREATE TABLE state (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    ),
    # The hours in `telemetry` stay as they are: nothing tells how their quarters went.
    (
        """CREATE TABLE quarters (
            name TEXT NOT NULL,
            start INTEGER NOT NULL,
            mean REAL NOT NULL,
            seconds REAL NOT NULL,
            last REAL,
            PRIMARY KEY (name, start)
        ) WITHOUT ROWID""",
        "CREATE TABLE setpoints (hour INTEGER PRIMARY KEY, rounds_gzip BLOB NOT NULL)",
        "CREATE TABLE actions (id INTEGER PRIMARY KEY, action TEXT NOT NULL)",
    ),
    # No table changes. `actions` may now hold the order `peak`, which an older release would take for damage.
    (),
)
