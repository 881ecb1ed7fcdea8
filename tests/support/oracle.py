"""Independent readings of source files: DuckDB's, with ghlake's tables and views, and Python's."""

import collections
import gzip
import json
import re
from datetime import datetime, timezone

import duckdb

VIEWS = """
CREATE TABLE events AS
WITH records AS (SELECT DISTINCT filename, json
                 FROM read_json_objects($files, format = 'unstructured', filename = true))
SELECT json->>'id' AS id, json->>'type' AS type, json->'payload' AS payload,
       coalesce(try_strptime(json->>'created_at', '%Y/%m/%d %H:%M:%S %z'), try_cast(json->>'created_at' AS TIMESTAMPTZ))
           AS created_at,
       {'id': (json->>'$.actor.id')::BIGINT,
        'login': if(json_type(json, 'actor') = 'VARCHAR', json->>'actor', json->>'$.actor.login')} AS actor,
       {'id': coalesce(json->>'$.repo.id', json->>'$.repository.id')::BIGINT,
        'name': coalesce(json->>'$.repo.name',
                         (json->>'$.repository.owner') || '/' || (json->>'$.repository.name'))} AS repo,
       {'login': coalesce(json->>'$.org.login', json->>'$.repository.organization')} AS org
FROM records
QUALIFY id IS NULL OR row_number() OVER (PARTITION BY filename, type, id, created_at) = 1;
"""
MORE_VIEWS = """
CREATE VIEW events_flat AS
SELECT id AS event_id, type AS event_type, created_at, actor.id AS user_id, actor.login AS user_login,
       repo.id AS repo_id, repo.name AS repo_name, payload FROM events;
CREATE VIEW stars AS FROM events_flat WHERE event_type = 'WatchEvent';
CREATE VIEW commits AS
SELECT repo_name, coalesce(it->>'sha', it->>0) AS sha, coalesce(it->>'message', it->>2) AS message,
       coalesce(it->>'$.author.name', it->>3) AS author_name
FROM (SELECT repo_name, unnest(json_extract(payload, '$.commits[*]') || json_extract(payload, '$.shas[*]')) AS it
      FROM events_flat WHERE event_type = 'PushEvent');
CREATE VIEW pull_requests AS
SELECT *, (payload->>'action') = 'merged'
          OR (payload->>'action') = 'closed' AND (payload->>'$.pull_request.merged') = 'true' AS merged
FROM events_flat WHERE event_type = 'PullRequestEvent';
"""


def duckdb_on(folder):
    connection = duckdb.connect(config={"autoinstall_known_extensions": False})
    connection.execute("SET TimeZone = 'UTC'")
    connection.execute(VIEWS, {"files": f"{folder}/*.json.gz"})
    return connection.execute(MORE_VIEWS)


def records(file):
    """The file's events, each once."""
    text, at, seen = gzip.decompress(file.read_bytes()).decode(), 0, set()
    decoder, start = json.JSONDecoder(), re.compile(r"\{")
    while found := start.search(text, at):
        record, at = decoder.raw_decode(text, found.start())
        key = (record["type"], record["id"], record["created_at"]) if "id" in record else text[found.start() : at]
        if key not in seen:
            seen.add(key)
            yield record


def time_of(record):
    text = record["created_at"]
    spelling = "%Y/%m/%d %H:%M:%S %z" if "/" in text else "%Y-%m-%dT%H:%M:%S%z"
    return datetime.strptime(text, spelling).astimezone(timezone.utc)


def repo_of(record):
    if old := record.get("repository"):
        return old.get("id"), f"{old['owner']}/{old['name']}" if old["owner"] else None, old.get("url")
    return tuple((record.get("repo") or {}).get(key) for key in ("id", "name", "url"))


def committer_of(record):
    payload = record.get("payload") or {}
    if record["type"] == "PushEvent":
        trimmed = not {"size", "commits", "shas"} & payload.keys()
        user = record.get("actor") if trimmed or any(map(payload.get, ["size", "commits", "shas"])) else None
    elif record["type"] == "PullRequestEvent":
        request = payload.get("pull_request") or {}
        user = request.get("user") if payload["action"] == "closed" and request.get("merged") else None
    else:
        return None
    user = (None, user) if isinstance(user, str) else ((user or {}).get("id"), (user or {}).get("login"))
    return None if user == (None, None) else user


def derived_tables(folder):
    """The built-in tables, each as a set of rows."""
    activity, names, commits = collections.Counter(), {}, []
    for record in (record for file in folder.glob("*.json.gz") for record in records(file)):
        time, (repo, name, url) = time_of(record), repo_of(record)
        activity[time.date(), record["type"], repo, name, url] += 1
        if repo is not None and name not in (None, "", "/"):
            names[repo] = max(names.get(repo, (time, name)), (time, name))
        if repo is not None and (user := committer_of(record)):
            commits.append((time, user[1] or "", user[0], repo))

    ids = {
        (repo, login): user for _, login, user, repo in sorted((it for it in commits if it[2]), key=lambda it: -it[2])
    }
    committers = {}
    for time, login, user, repo in sorted(commits, key=lambda it: it[:2]):
        user = user or ids.get((repo, login))
        key = (repo, str(user) if user else f"@{login}")
        committers[key] = (user, login or committers.get(key, (None, None))[1], time)
    return {
        "daily_activity": {(*key, count) for key, count in activity.items()},
        "committers": {(*key, *rest) for key, rest in committers.items()},
        "repo_names": {(repo, name, time) for repo, (time, name) in names.items()},
    }
