"""The tables of the state database. They are a released format, which docs/operations.md describes.

A change to them needs a new `VERSION` and a migration, so some names are older than the code's terms:

- `meters` holds each meter's snapshot in `state`. `through` is the last batch (commit) that it covers, `heard` is when
  the meter was last seen, and `patience` is its silence timeout in seconds.
- `journal` holds the readings and state changes since the snapshots, with a row for each batch.
- `notes` holds the state of each meter's device, such as its clock.
- `outbox` holds the messages that have not been published yet. `crc` is the CRC-32 of the topic and the payload.
- `history` holds the latest messages. The rare ones (alerts, their clearing, and change points that last for days) are
  in `lasting` instead, so that frequent ones do not push them out.
- `meta` holds the subscribed MQTT topic filters under the key `filters`, and a random generation id under `recent`.
  To write fewer bytes, a small commit is appended to the file `state.sqlite-recent`, marked with that id. A later
  transaction moves those commits to the database and stores a new id, so that a restart does not apply them twice.
- `energy` holds what the house used in each half hour, and `days` its daily totals. There, `wh` is that use from all
  sources, `always_on_wh` is the part of it that is base load, and `battery_wh` is discharge minus charge.
- `shares` holds each appliance's energy by day, and `runs` its single uses.
- In `appliances`, `shape` is a run's usual power profile, and `wh` is the lifetime energy. When two ids prove to be one
  appliance, they are merged and their `wh` is summed. Home Assistant has counted both already, so it reads
  `counter_wh`, which a merge leaves unchanged.

Times are in epoch seconds, `half_hour` counts from 1970, and `day` is a local date as `date.toordinal` counts it.
"""

VERSION = 2  # The number of the current format, which a database stores as SQLite's `user_version`.
NO_FORMAT = 0  # The `user_version` of a database in which the schema was never created.

# These are apart from `SCHEMA` because the migration from format 1 runs them too.
CREATE_TABLES_NEW_IN_FORMAT_2 = [
    "CREATE TABLE notes (meter TEXT PRIMARY KEY, note BLOB NOT NULL) WITHOUT ROWID",
    """CREATE TABLE appliances (
        meter TEXT, id TEXT, name TEXT, kind TEXT, runs INTEGER DEFAULT 0, wh REAL DEFAULT 0,
        counter_wh REAL DEFAULT 0, shape TEXT DEFAULT '[]', PRIMARY KEY (meter, id)
    ) WITHOUT ROWID""",
    """CREATE TABLE runs (
        meter TEXT, start REAL, end REAL, appliance TEXT, wh REAL, PRIMARY KEY (meter, start, appliance)
    ) WITHOUT ROWID""",
    """CREATE TABLE days (
        meter TEXT, day INTEGER, wh REAL, always_on_wh REAL, import_wh REAL, export_wh REAL,
        solar_wh REAL, battery_wh REAL, PRIMARY KEY (meter, day)
    ) WITHOUT ROWID""",
    """CREATE TABLE shares (
        meter TEXT, day INTEGER, appliance TEXT, wh REAL, PRIMARY KEY (meter, day, appliance)
    ) WITHOUT ROWID""",
]
SCHEMA = f"""
BEGIN;
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE journal (id INTEGER PRIMARY KEY, entries BLOB NOT NULL);
CREATE TABLE meters (
    name TEXT PRIMARY KEY, through INTEGER NOT NULL, heard REAL NOT NULL, patience REAL NOT NULL, state BLOB NOT NULL
);
{";".join(CREATE_TABLES_NEW_IN_FORMAT_2)};
CREATE TABLE outbox (id INTEGER PRIMARY KEY, topic TEXT NOT NULL, payload BLOB NOT NULL, crc INTEGER NOT NULL);
CREATE TABLE history (id INTEGER PRIMARY KEY, meter TEXT NOT NULL, payload BLOB NOT NULL);
CREATE INDEX history_by_meter ON history (meter, id);
CREATE TABLE lasting (id INTEGER PRIMARY KEY, meter TEXT NOT NULL, payload BLOB NOT NULL);
CREATE INDEX lasting_by_meter ON lasting (meter, id);
CREATE TABLE energy (meter TEXT, half_hour INTEGER, wh REAL NOT NULL, PRIMARY KEY (meter, half_hour)) WITHOUT ROWID;
PRAGMA user_version = {VERSION};
COMMIT;
"""

# A database that lacks one of these is not the agent's, in any format.
REQUIRED_TABLES = {"meta", "journal", "meters", "outbox", "history", "lasting", "energy"}

# The tables from which the `forget` command deletes a meter, each with the column that holds the meter's name. The
# journal's rows mix meters, so `forget` has it compacted instead. Messages in the outbox are still published.
METER_COLUMNS = {
    "meters": "name",
    "notes": "meter",
    "energy": "meter",
    "history": "meter",
    "lasting": "meter",
    "appliances": "meter",
    "runs": "meter",
    "days": "meter",
    "shares": "meter",
}
