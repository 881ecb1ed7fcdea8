"""Writes the made-up archive in `examples/archive`: a few small hours in each of GH Archive's formats.

    python3 examples/make_archive.py [FOLDER]

No event, user or repository in it is real. The same seed gives the same events.
"""

from __future__ import annotations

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
TYPES = ["PushEvent"] * 5 + ["WatchEvent"] * 2 + ["PullRequestEvent"] * 2 + ["IssuesEvent", "ForkEvent", "CreateEvent"]
MESSAGES = [
    "Fix the build",
    "Add a test",
    "Oops, undo that",
    'Say "héllo" \\ 世界 😀',
    "Tidy up\n\nNo change in behaviour.",
]
PACIFIC = timezone(timedelta(hours=-7))


def period(start: datetime) -> str:
    """Which of the four formats an hour is in."""
    ends = {"first": datetime(2012, 3, 1), "timeline": datetime(2015, 1, 1), "api": datetime(2025, 10, 9)}
    return next((name for name, end in ends.items() if start < end), "trimmed")


def user(number: int) -> Json:
    login = f"user-{number}"
    return {
        "id": 1000 + number,
        "login": login,
        "gravatar_id": "",
        "url": f"https://api.example.com/users/{login}",
        "avatar_url": f"https://avatars.example.com/u/{1000 + number}",
    }


def push(rng: random.Random, form: str, login: str) -> Json:
    payload: Json = {"ref": "refs/heads/main", "head": rng.randbytes(20).hex()}
    if form == "trimmed":
        return payload
    email = f"{login}@example.com"
    commits = [(rng.randbytes(20).hex(), rng.choice(MESSAGES)) for _ in range(rng.choice([0, 1, 1, 1, 2, 3]))]
    if form == "api":
        author = {"email": email, "name": login}
        payload["commits"] = [
            {"sha": sha, "author": author, "message": text, "distinct": True} for sha, text in commits
        ]
    else:
        payload["shas"] = [[sha, email, text, login] + [True] * (form == "timeline") for sha, text in commits]
    return payload | {"size": len(commits)}


def pull_request(rng: random.Random, form: str) -> Json:
    number, action = rng.randrange(1, 200), rng.choice(["opened", "closed", "merged"])
    if form == "trimmed":
        return {"action": action, "number": number, "pull_request": {"number": number, "base": {"ref": "main"}}}
    details: Json = {"number": number, "title": rng.choice(MESSAGES)}
    if form != "first":
        details |= {"user": user(rng.randrange(30)), "merged": action == "merged", "base": {"ref": "main"}}
    return {"action": action.replace("merged", "closed"), "number": number, "pull_request": details}


def event(rng: random.Random, start: datetime, number: int) -> Json:
    form, kind, actor = period(start), rng.choice(TYPES), user(rng.randrange(30))
    when = start + timedelta(seconds=rng.randrange(3600))
    repo = int(rng.triangular(0, 20, 0))
    owner, name = f"org-{repo % 5}", f"project-{repo}"
    if kind == "PushEvent":
        payload = push(rng, form, actor["login"])
    elif kind == "PullRequestEvent":
        payload = pull_request(rng, form)
    else:
        payload = {"action": "started" if kind == "WatchEvent" else "opened"}

    if form == "timeline":
        local = when.replace(tzinfo=PACIFIC)
        repository = {"id": 5000 + repo, "owner": owner, "name": name, "url": f"https://example.com/{owner}/{name}"}
        return {
            "repository": repository | ({"organization": owner} if repo % 2 else {}),
            "actor_attributes": {
                "login": actor["login"],
                "gravatar_id": hashlib.sha256(b"%d" % number).hexdigest()[:32],
            },
            "created_at": local.strftime("%Y/%m/%d %H:%M:%S %z") if start.year == 2012 else local.isoformat(),
            "public": True,
            "actor": actor["login"],
            "payload": payload,
            "url": f"https://example.com/{owner}/{name}/events/{number}",
            "type": kind,
        }
    return {
        "id": str(int(start.replace(tzinfo=timezone.utc).timestamp()) * 1000 + number),
        "type": kind,
        "actor": actor | ({"display_login": actor["login"]} if form == "trimmed" else {}),
        "repo": {"id": 5000 + repo, "name": f"{owner}/{name}", "url": f"https://api.example.com/repos/{owner}/{name}"},
        "payload": payload,
        "public": True,
        "created_at": f"{when.isoformat()}Z",
    } | ({"org": user(100 + repo % 5) | {"login": owner}} if repo % 2 else {})


def events(hour: str, count: int, seed: int = 0) -> list[Json]:
    """`count` distinct events in the format of `hour`."""
    rng, start = random.Random(f"{hour} {seed}"), datetime.strptime(hour, "%Y-%m-%d-%H")
    return [event(rng, start, number) for number in range(count)]


def line(record: Json) -> bytes:
    return json.dumps(record, ensure_ascii=False, separators=(",", ":")).encode()


def write(folder: Path) -> None:
    """Each hour has 120 events and a duplicate. The one of 2012 has no newlines, like its real namesake."""
    folder.mkdir(parents=True, exist_ok=True)
    for hour in HOURS:
        lines = [line(record) + b"\n" * (not hour.startswith("2012")) for record in events(hour, 120)]
        lines.insert(60, lines[7])
        (folder / f"{hour}.json.gz").write_bytes(gzip.compress(b"".join(lines), mtime=0))


if __name__ == "__main__":
    write(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "archive")
