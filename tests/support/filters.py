"""Hours with every kind of gap, random filters, and the check that a filtered load equals a query on a full one."""

import copy
import gzip
import json
import random

from make_archive import events, line

from .lake import Lake

HOURS = ["2011-06-01-0", "2012-04-11-15", "2013-06-01-0", "2016-01-01-0", "2025-11-01-0"]
NAMES = "event_id, event_type, user_id, user_login, repo_id, repo_name, org_login, is_bot"


def vary(event, rng):
    """Respells an event's names, and moves some of them to where the archive has them in its worse records."""
    login = event["actor"] if "repository" in event else event["actor"]["login"]
    login = rng.choice([login, login, login.upper(), f"{login}[bot]", f"{login}[BOT]", f"É{login}"])
    payload, gap = event["payload"], rng.randrange(12)
    if repository := event.get("repository"):
        event["actor"] = None if gap == 0 else login
        owner, name = rng.choice([str.lower, str.title])(repository["owner"]), repository["name"]
        repository["owner"] = "" if gap in (1, 2, 3, 4) else owner
        event["url"] = (
            f"https://github.com/{owner}/{'another' if gap == 4 else name}{rng.choice(['', '#x', '/pull/1'])}"
        )
        if gap in (3, 5, 6, 7):
            known = repository.pop("id")
            payload["pull_request"] = {"base": {"repo": {"id": rng.choice([known, str(known), None])}}}
        return
    actor, repo = event["actor"], event["repo"]
    actor["login"], repo["name"] = login, rng.choice([str.lower, str.title])(repo["name"])
    if gap in (0, 1, 2):
        payload["repo"], event["repo"] = [repo["name"], repo["name"].split("/")[0] + "/", 7][gap], {"name": "/"}
    if gap in (2, 3, 4):
        payload["actor"], event["actor"] = [login, login, {"login": login}][gap - 2], rng.choice([{}, None])
    if gap == 5:
        del repo["name"]


def write_hours(archive, count=300):
    """Each hour also has damaged records, and duplicates whose user and repository differ from the original's."""
    rng = random.Random(0)
    for hour in HOURS:
        records = events(hour, count)
        for event in records:
            vary(event, rng)
        for _ in range(20):
            twin, donor = copy.deepcopy(rng.choice(records)), rng.choice(records)
            twin.update({key: donor[key] for key in ("actor", "repo") if "id" in twin})
            records.insert(rng.randrange(len(records)), twin)
        lines = [rng.choice([line(it)] * 5 + [json.dumps(it).replace("/", "\\/").encode()]) + b"\n" for it in records]
        for index in rng.sample(range(len(lines) - 1), 12):
            cut_short, not_utf8 = lines[index][:-40], lines[index].replace(b'"payload":{', b'"payload":{"x":"\xff",')
            lines[index] = rng.choice([cut_short, not_utf8])
        archive.write(hour, gzip.compress(b"".join(lines), 1))
    return archive


def random_filter(rng, rows):
    """A filter as keyword arguments. Its values are taken from `rows`, which have the columns `NAMES`."""

    def some(column, most, spell=lambda value: value):
        values = sorted({row[column] for row in rows if row.get(column) not in (None, "")})
        chosen = [spell(value) for value in rng.sample(values, min(len(values), rng.randint(1, most)))]
        return [rng.choice([str.lower, str.upper, str])(it) if isinstance(it, str) else it for it in chosen]

    def some_lists(*lists):
        return [value for values in rng.sample(lists, rng.randint(1, len(lists))) for value in values]

    owners = some("repo_name", 2, lambda name: name.split("/")[0] + "/*")
    conditions = {
        rng.choice(["type", "not_type"]): some("event_type", 3),
        "repo": some_lists(some("repo_name", 12), some("repo_id", 8), owners),
        "user": some_lists(some("user_login", 40), some("user_id", 15)),
        "no_bots": True,
        "no_payload": True,
    }
    return dict(rng.sample(sorted(conditions.items()), rng.choice([1, 1, 2, 2, 3, 5])))


def to_flags(conditions):
    flags = []
    for name, values in conditions.items():
        flag = "--" + name.replace("_", "-")
        flags += [flag] if values is True else [f"{flag}={value}" for value in values]
    return flags


def to_sql(conditions):
    def any_of(values, name, identifier=None):
        names = ", ".join(f"'{it.lower()}'" for it in values if isinstance(it, str) and not it.endswith("/*"))
        ids = ", ".join(str(it) for it in values if isinstance(it, int))
        alternatives = [f"starts_with(lower({name}), '{it[:-1].lower()}')" for it in values if str(it).endswith("/*")]
        alternatives += [f"lower({name}) IN ({names})"] * bool(names) + [f"{identifier} IN ({ids})"] * bool(ids)
        return f"({' OR '.join(alternatives)})"

    translate = {
        "type": lambda values: any_of(values, "event_type"),
        "not_type": lambda values: "NOT " + any_of(values, "event_type"),
        "repo": lambda values: any_of(values, "repo_name", "repo_id"),
        "user": lambda values: any_of(values, "user_login", "user_id"),
        "no_bots": lambda _: "(is_bot IS NOT TRUE)",
        "no_payload": lambda _: "true",
    }
    return " AND ".join(translate[name](values) for name, values in conditions.items())


def by_key(rows):
    return {(str(row["archive_date"]), row["archive_hour"], row["seq"]): row for row in rows}


class FullLoad:
    """A lake with every event of `source`."""

    def __init__(self, location, source):
        self.source, self.lake = source, Lake(location)
        self.report = self.lake.ingest(source=source)
        self.names = self.lake.sql(f"SELECT DISTINCT {NAMES.removeprefix('event_id, ')} FROM activity")
        self.rows = by_key(self.lake.rows())

    def check(self, lake, conditions):
        """`lake` has exactly the rows that `conditions` select here, and accounts for all others. Returns how many."""
        select = f"SELECT archive_date, archive_hour, seq, {NAMES} FROM activity"
        expected = by_key(self.lake.sql(f"{select} WHERE {to_sql(conditions)}"))
        assert by_key(lake.sql(select)) == expected, conditions
        rows = by_key(lake.rows())
        assert rows.keys() == expected.keys()
        for key, row in rows.items():
            original = self.rows[key]
            if "no_payload" in conditions:
                # Gaps that only the payload could fill have been filled, and the view has shown how.
                original = original | {"payload": None, "actor": row["actor"], "repo": row["repo"]}
            assert row == original
        [hour] = lake.run("hours", self.report["hours"]["loaded"][0])
        assert hour["records"] == sum(hour[it] for it in ("rows", "duplicates", "quarantined", "filtered"))
        verdict = lake.run("verify")
        assert (verdict["rows"], verdict["filtered"]) == (len(rows), len(self.rows) - len(rows))
        return len(rows)
