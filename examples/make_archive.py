"""Write the synthetic archive in `examples/archive`, which has a few small hours in each of GH Archive's formats.

    python3 examples/make_archive.py [FOLDER]

No event, user or repository in it is real. The same seed always gives the same events, provided that the random
numbers are drawn in the same order. The tests also import this module to generate their own hours.
"""

from __future__ import annotations

import enum
import gzip
import hashlib
import json
import random
import sys
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any

Json = dict[str, Any]

HOURS = [
    "2011-06-01-0",
    "2012-04-11-15",
    "2013-06-01-0",
    "2016-01-01-0",
    "2016-01-01-1",
    "2016-01-01-2",
    "2025-11-01-0",
]
EVENTS_PER_HOUR = 120
USER_COUNT = 30
REPO_COUNT = 20
ORG_COUNT = 5

# A type that is listed several times is chosen more often.
EVENT_TYPES = [
    *["PushEvent"] * 5,
    *["WatchEvent"] * 2,
    *["PullRequestEvent"] * 2,
    "IssuesEvent",
    "ForkEvent",
    "CreateEvent",
]
MESSAGES = [
    "Fix the build",
    "Add a test",
    "Oops, undo that",
    'Say "héllo" \\ 世界 😀',
    "Tidy up\n\nNo change in behaviour.",
]
PACIFIC_TIME = timezone(timedelta(hours=-7))


class Format(enum.Enum):
    """The four formats that the archive's records have had, from the oldest to the newest."""

    FIRST = enum.auto()
    TIMELINE = enum.auto()
    EVENTS_API = enum.auto()
    #: The format of the Events API, with most of each payload removed.
    TRIMMED = enum.auto()


def format_of(hour_start: datetime) -> Format:
    """Return the format of the hour that starts at `hour_start`."""
    if hour_start < datetime(2012, 3, 1):
        return Format.FIRST
    if hour_start < datetime(2015, 1, 1):
        return Format.TIMELINE
    if hour_start < datetime(2025, 10, 9):
        return Format.EVENTS_API
    return Format.TRIMMED


def make_user(number: int) -> Json:
    """Return the account `user-<number>`."""
    login = f"user-{number}"
    return {
        "id": 1000 + number,
        "login": login,
        "gravatar_id": "",
        "url": f"https://api.example.com/users/{login}",
        "avatar_url": f"https://avatars.example.com/u/{1000 + number}",
    }


def make_push_payload(rng: random.Random, record_format: Format, login: str) -> Json:
    """Return the payload of a push of up to three commits by the user `login`."""
    payload: Json = {"ref": "refs/heads/main", "head": rng.randbytes(20).hex()}
    if record_format is Format.TRIMMED:
        return payload

    email = f"{login}@example.com"
    commits: list[object] = []
    for _ in range(rng.choice([0, 1, 1, 1, 2, 3])):
        sha = rng.randbytes(20).hex()
        message = rng.choice(MESSAGES)
        if record_format is Format.EVENTS_API:
            author = {"email": email, "name": login}
            commits.append({"sha": sha, "author": author, "message": message, "distinct": True})
        elif record_format is Format.TIMELINE:
            commits.append([sha, email, message, login, True])
        else:
            commits.append([sha, email, message, login])
    payload["commits" if record_format is Format.EVENTS_API else "shas"] = commits
    payload["size"] = len(commits)
    return payload


def make_pull_request_payload(rng: random.Random, record_format: Format) -> Json:
    """Return the payload of a pull request that was opened, closed or merged."""
    number = rng.randrange(1, 200)
    action = rng.choice(["opened", "closed", "merged"])
    if record_format is Format.TRIMMED:
        return {"action": action, "number": number, "pull_request": {"number": number, "base": {"ref": "main"}}}

    # The older formats have no action "merged". They report a merge as "closed".
    merged = action == "merged"
    pull_request: Json = {"number": number, "title": rng.choice(MESSAGES)}
    if record_format is not Format.FIRST:
        pull_request |= {"user": make_user(rng.randrange(USER_COUNT)), "merged": merged, "base": {"ref": "main"}}
    return {"action": "closed" if merged else action, "number": number, "pull_request": pull_request}


def make_payload(rng: random.Random, record_format: Format, event_type: str, login: str) -> Json:
    """Return the payload of an event of `event_type` by the user `login`."""
    if event_type == "PushEvent":
        return make_push_payload(rng, record_format, login)
    if event_type == "PullRequestEvent":
        return make_pull_request_payload(rng, record_format)
    return {"action": "started" if event_type == "WatchEvent" else "opened"}


def format_timeline_time(time: datetime) -> str:
    """Format a time as Timeline records do: in Pacific time, and in 2012 with slashes in the date."""
    local_time = time.replace(tzinfo=PACIFIC_TIME)
    if time.year == 2012:
        return local_time.strftime("%Y/%m/%d %H:%M:%S %z")
    return local_time.isoformat()


def make_event(rng: random.Random, hour_start: datetime, index: int) -> Json:
    """Return a random event of the hour that starts at `hour_start`. `index` makes it unique within that hour."""
    record_format = format_of(hour_start)
    event_type = rng.choice(EVENT_TYPES)
    actor = make_user(rng.randrange(USER_COUNT))
    created_at = hour_start + timedelta(seconds=rng.randrange(3600))
    # Repositories with low numbers are the most active.
    repo_number = int(rng.triangular(0, REPO_COUNT, 0))
    payload = make_payload(rng, record_format, event_type, actor["login"])

    repo_id = 5000 + repo_number
    owner_number = repo_number % ORG_COUNT
    owner = f"org-{owner_number}"
    name = f"project-{repo_number}"
    has_org = repo_number % 2 == 1

    if record_format is Format.TIMELINE:
        repository = {"id": repo_id, "owner": owner, "name": name, "url": f"https://example.com/{owner}/{name}"}
        if has_org:
            repository["organization"] = owner
        return {
            "repository": repository,
            "actor_attributes": {
                "login": actor["login"],
                "gravatar_id": hashlib.sha256(b"%d" % index).hexdigest()[:32],
            },
            "created_at": format_timeline_time(created_at),
            "public": True,
            "actor": actor["login"],
            "payload": payload,
            "url": f"https://example.com/{owner}/{name}/events/{index}",
            "type": event_type,
        }

    if record_format is Format.TRIMMED:
        actor["display_login"] = actor["login"]
    event = {
        "id": str(int(hour_start.replace(tzinfo=timezone.utc).timestamp()) * 1000 + index),
        "type": event_type,
        "actor": actor,
        "repo": {"id": repo_id, "name": f"{owner}/{name}", "url": f"https://api.example.com/repos/{owner}/{name}"},
        "payload": payload,
        "public": True,
        "created_at": f"{created_at.isoformat()}Z",
    }
    if has_org:
        event["org"] = make_user(100 + owner_number) | {"login": owner}
    return event


def events(hour: str, count: int, seed: int = 0) -> list[Json]:
    """Return `count` distinct events for an hour such as "2016-01-01-0", in the format that the archive had then."""
    rng = random.Random(f"{hour} {seed}")
    hour_start = datetime.strptime(hour, "%Y-%m-%d-%H")
    return [make_event(rng, hour_start, index) for index in range(count)]


def line(record: Json) -> bytes:
    """Serialize a record as one line of compact JSON, without a newline at its end."""
    return json.dumps(record, ensure_ascii=False, separators=(",", ":")).encode()


def write(folder: Path) -> None:
    """Write a file for each of `HOURS` into `folder`. Each file has 120 distinct events and one duplicate."""
    folder.mkdir(parents=True, exist_ok=True)
    for hour in HOURS:
        # The real file of this hour in 2012 has no newlines between its records either.
        terminator = b"" if hour.startswith("2012") else b"\n"
        records = [line(event) + terminator for event in events(hour, EVENTS_PER_HOUR)]
        duplicate = records[7]
        records.insert(60, duplicate)
        (folder / f"{hour}.json.gz").write_bytes(gzip.compress(b"".join(records), mtime=0))


if __name__ == "__main__":
    write(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "archive")
