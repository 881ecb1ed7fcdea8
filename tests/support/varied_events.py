"""Made-up hours that fill every column of `activity`, with the values on which filters and groups go wrong."""

import random

from make_archive import events, make_user

LONG = "ü" * 70
TEXTS = ["", " ", "Fix it", "fix it", "100%", "a_b", "it's", "z世界", "😀", "12", "-3", f"{LONG}a", f"{LONG}b", None]
NUMBERS = [0, 1, 1, 2, 7, -1, 255, 256, 70_000, 2**40, None]
TIMES = ["1969-12-31T23:59:59Z", "2012-01-02T03:04:05Z", "2016-01-01T00:00:00Z", None]
BRANCHES = ["main", "refs/heads/main", "v1", "", None]
LANGUAGES = ["Go", "C", "C++", "", None]


def varied_thread(rng):
    labels = rng.choice([None, [], ["bug"], ["bug", "ui"], ["ui", "bug", "😀"], [""]])
    return {
        "number": rng.choice(NUMBERS),
        "title": rng.choice(TEXTS),
        "body": rng.choice([*TEXTS, rng.randbytes(20).hex()]),
        "state": rng.choice(["open", "closed", None]),
        "labels": labels and [{"name": name} for name in labels],
        "user": rng.choice([make_user(rng.randrange(40)), make_user(1), None]),
        "created_at": rng.choice(TIMES),
        "closed_at": rng.choice(TIMES),
    }


def varied_payloads(rng):
    """A random payload for each event type that the example archive lacks, or has only in a simple form."""
    action = {"action": rng.choice(["opened", "closed", "created"])}
    pull_request = varied_thread(rng) | {
        key: rng.choice(NUMBERS) for key in ["additions", "deletions", "changed_files"]
    }
    pull_request |= {"merged": rng.choice([True, False, None]), "head": {"ref": rng.choice(BRANCHES)}}
    pull_request["base"] = {"ref": rng.choice(BRANCHES), "repo": {"language": rng.choice(LANGUAGES)}}
    comment = {"id": rng.randrange(10**6), "body": rng.choice(TEXTS), "path": rng.choice(["a.go", None])}
    issue = varied_thread(rng) | rng.choice([{}, {"pull_request": {"url": "u"}}])
    review = {"state": rng.choice(["approved", "commented"]), "body": rng.choice(TEXTS)}
    return {
        "IssuesEvent": action | {"issue": issue},
        "IssueCommentEvent": {"action": "created", "issue": issue, "comment": comment},
        "CommitCommentEvent": {"comment": comment | {"commit_id": "c1"}},
        "PullRequestEvent": action | {"pull_request": pull_request},
        "PullRequestReviewEvent": {"pull_request": pull_request, "review": review},
        "PullRequestReviewCommentEvent": {"pull_request": pull_request, "comment": comment},
        "CreateEvent": {"ref": rng.choice(BRANCHES), "ref_type": rng.choice(["tag", "branch"])},
        "ForkEvent": {"forkee": {"full_name": f"fork/{rng.randrange(9)}", "language": rng.choice(LANGUAGES)}},
        "ReleaseEvent": {"release": {"tag_name": rng.choice(BRANCHES), "body": rng.choice(TEXTS)}},
        "MemberEvent": {"member": make_user(rng.randrange(5))},
        "GollumEvent": None,
    }


def varied_events(hour, count, seed=0):
    """The example archive's events for `hour`. From 2015 on, many get other payloads and some an odd envelope."""
    rng = random.Random(f"varied {hour} {seed}")
    records = events(hour, count, seed)
    if hour < "2015":
        return records
    for record in records:
        if record["type"] not in ("PushEvent", "WatchEvent") or rng.random() < 0.2:
            record["type"], record["payload"] = rng.choice(list(varied_payloads(rng).items()))
        if rng.random() < 0.2:
            rare = rng.randrange(100, 5000)
            odd_values = [
                ("actor", None),
                ("actor", make_user(rare)),
                ("actor", {"id": 2**40, "login": "ci[bot]"}),
                ("actor", {"login": LONG}),
                ("repo", None),
                ("repo", {"id": rare, "name": f"rare/{rare}"}),
                ("repo", {"id": 0, "name": f"{LONG}/😀"}),
                ("id", None),
                ("created_at", "2015-06-30T23:59:59.999999Z"),
            ]
            key, value = rng.choice(odd_values)
            record[key] = value
    return records


def add_varied(archive, *hours, count=30, seed=0):
    for hour in hours:
        archive.put(hour, varied_events(hour, count, seed))
    return archive
