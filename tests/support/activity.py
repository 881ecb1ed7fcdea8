"""An independent reading of the view `activity` from an archive's records, period by period."""

import re
from datetime import datetime, timezone

COLUMNS = [
    *["event_id", "event_type", "created_at", "user_id", "user_login", "repo_id", "repo_name", "org_login"],
    *["archive_date", "archive_hour", "seq", "is_bot", "action"],
    *["number", "title", "state", "labels", "author_id", "author_login", "opened_at", "closed_at", "is_pull_request"],
    *["body", "comment_id", "path", "commit_sha", "ref", "ref_type", "push_size"],
    *["merged", "additions", "deletions", "changed_files", "base_ref", "head_ref", "review_state"],
    *["language", "fork_name", "tag_name", "member_login"],
]
MERGED_ACTION_SINCE = datetime(2026, 1, 5, tzinfo=timezone.utc)


def at(value, *keys):
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def parse_time(text):
    if text is None:
        return None
    spelling = "%Y/%m/%d %H:%M:%S %z" if "/" in text else "%Y-%m-%dT%H:%M:%S%z"
    return datetime.strptime(text, spelling).astimezone(timezone.utc)


def envelope_of(record):
    if "id" in record:
        name = at(record, "repo", "name")
        return {
            "event_id": str(record["id"]),
            "user_id": at(record, "actor", "id"),
            "user_login": at(record, "actor", "login") or at(record, "payload", "actor"),
            "repo_id": at(record, "repo", "id"),
            "repo_name": at(record, "payload", "repo") if name == "/" else name,
            "org_login": at(record, "org", "login"),
        }
    repository = record.get("repository") or {}
    owner = repository.get("owner") or repository.get("organization")
    if repository and not owner and record["type"] != "ForkEvent":
        owner = record["url"].split("/")[3]
    return {
        "user_login": record.get("actor"),
        "repo_id": repository.get("id") or at(record, "payload", "pull_request", "base", "repo", "id"),
        "repo_name": f"{owner}/{repository['name']}" if owner else None,
        "org_login": repository.get("organization"),
        "language": repository.get("language"),
    }


def thread_of(record, row):
    kind, payload = record["type"], record["payload"]
    thread = payload.get("pull_request" if kind.startswith("PullRequest") else "issue")
    found = {key: at(thread, key) for key in ["title", "state", "body"]}
    in_url = re.search(r"github.com/[^/]+/[^/]+/(issues|pull)/(\d+)", record.get("url") or "")
    found["number"] = at(thread, "number") or payload.get("number") or (in_url and int(in_url[2]))
    found["opened_at"], found["closed_at"] = parse_time(at(thread, "created_at")), parse_time(at(thread, "closed_at"))
    labels = payload.get("labels") if at(thread, "labels") is None else thread["labels"]
    found["labels"] = labels and [label["name"] for label in labels]
    if author := at(thread, "user"):
        found |= {"author_id": author.get("id"), "author_login": author.get("login")}
    elif kind in ("IssuesEvent", "PullRequestEvent") and row["action"] == "opened":
        found |= {"author_id": row["user_id"], "author_login": row["user_login"]}

    if kind.startswith("PullRequest") or (in_url and in_url[1] == "pull"):
        found["is_pull_request"] = True
    elif isinstance(thread, dict) or kind == "IssuesEvent":
        found["is_pull_request"] = any((at(thread, "pull_request") or {}).values())
    if kind.startswith("PullRequest"):
        found |= {key: at(thread, key) for key in ["additions", "deletions", "changed_files"]}
        found |= {"base_ref": at(thread, "base", "ref"), "head_ref": at(thread, "head", "ref")}
        found["language"] = row["language"] or at(thread, "base", "repo", "language")
    if kind == "PullRequestEvent":
        if row["action"] != "closed":
            found["merged"] = row["action"] == "merged"
        elif "merged" in thread or row["created_at"] >= MERGED_ACTION_SINCE:
            found["merged"] = thread.get("merged", False)
    return found


def activity_of(record):
    """The record's row, without the three columns that say where in the archive it is."""
    kind, payload = record["type"], record.get("payload") or {}
    row = {name: None for name in COLUMNS if name not in ("archive_date", "archive_hour", "seq")}
    row |= envelope_of(record)
    row |= {"event_type": kind, "created_at": parse_time(record["created_at"]), "action": payload.get("action")}
    row["is_bot"] = row["user_login"] and row["user_login"].endswith("[bot]")
    if kind.startswith(("Issue", "PullRequest")):
        row |= thread_of(record | {"payload": payload}, row)

    if kind.endswith("CommentEvent"):
        comment = payload.get("comment") or {"id": payload.get("comment_id"), "commit_id": payload.get("commit")}
        row |= {"comment_id": comment.get("id"), "commit_sha": comment.get("commit_id")}
        row |= {"body": comment.get("body"), "path": comment.get("path")}
    elif kind == "PullRequestReviewEvent":
        row |= {"body": at(payload, "review", "body"), "review_state": at(payload, "review", "state")}
    elif kind == "ReleaseEvent":
        row |= {"body": at(payload, "release", "body"), "tag_name": at(payload, "release", "tag_name")}
    elif kind == "PushEvent":
        row |= {"ref": payload.get("ref"), "commit_sha": payload.get("head"), "push_size": payload.get("size")}
    elif kind in ("CreateEvent", "DeleteEvent"):
        row["ref"] = payload.get("ref", payload.get("object_name"))
        row["ref_type"] = payload.get("ref_type", payload.get("object"))
    elif kind == "MemberEvent":
        member = payload.get("member")
        row["member_login"] = member if isinstance(member, str) else at(member, "login")
    elif kind == "ForkEvent" and isinstance(fork := payload.get("forkee"), dict):
        row["fork_name"] = fork.get("full_name") or f"{fork['owner']['login']}/{fork['name']}"
        row["language"] = fork.get("language")
    elif kind == "ForkEvent" and record.get("url", "").startswith("https://github.com/"):
        row["fork_name"] = record["url"].removeprefix("https://github.com/")
    return row
