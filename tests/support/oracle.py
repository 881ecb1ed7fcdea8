"""Independent readings of source files: DuckDB's, with ghlake's tables and views, and Python's."""

import collections
import gzip
import json
import re

import duckdb

from .activity import activity_of, at, parse_time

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
       {'login': coalesce(json->>'$.org.login', json->>'$.repository.organization')} AS org, json->>'url' AS url,
       json->>'$.repository.name' AS short_name
FROM records
QUALIFY id IS NULL OR row_number() OVER (PARTITION BY filename, type, id, created_at) = 1;
"""
MORE_VIEWS = """
CREATE VIEW events_flat AS
SELECT id AS event_id, type AS event_type, created_at, actor.id AS user_id,
       coalesce(actor.login, payload->>'actor') AS user_login,
       coalesce(repo.id, (payload->>'$.pull_request.base.repo.id')::BIGINT) AS repo_id,
       CASE WHEN repo.name = '/' THEN payload->>'repo'
            WHEN repo.name LIKE '/%' THEN coalesce(org.login, split_part(url, '/', 4)) || '/' || short_name
            ELSE repo.name END AS repo_name, payload FROM events;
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
    return parse_time(record["created_at"])


def has_commits(push):
    payload = push.get("payload") or {}
    trimmed = not {"size", "commits", "shas"} & payload.keys()
    return trimmed or any(map(payload.get, ["size", "commits", "shas"]))


def attribute(commits, merges, authors, sightings):
    """The commits that have a user and a repository id, as (time, login, user id, repository id)."""
    found = [(time, *authors.get((repo, number), (None, None)), repo) for time, repo, number in merges]
    latest_without_id = {}
    for time, login, user, repo, name in commits:
        if repo is not None:
            found.append((time, login, user, repo))
        elif name in sightings:
            latest_without_id[name, login, user] = max(time, latest_without_id.get((name, login, user), time))
    for (name, login, user), time in latest_without_id.items():
        _, repo = min((abs(seen - time), repo) for (repo, _), seen in sightings[name].items())
        found.append((time, login, user, repo))
    return [(time, login or "", user, repo) for time, login, user, repo in found if repo and (login or user)]


def derived_tables(folder):
    """The built-in tables, each as a set of rows. The folder must not have the last hours of 2014 twice."""
    activity, names, sightings = collections.Counter(), {}, collections.defaultdict(dict)
    commits, merges, authors = [], [], {}
    for day, record in ((file.name[:10], record) for file in folder.glob("*.json.gz") for record in records(file)):
        row = activity_of(record)
        time, repo, name = row["created_at"], row["repo_id"], row["repo_name"]
        activity[
            time.date(), record["type"], repo, name, at(record, "repository", "url") or at(record, "repo", "url")
        ] += 1
        if repo is not None and name:
            names[repo] = max(names.get(repo, (time, name)), (time, name))
            sightings[name][repo, day] = max(time, sightings[name].get((repo, day), time))
        author = row["author_login"], row["author_id"]
        if record["type"] == "PushEvent" and has_commits(record):
            commits.append((time, row["user_login"], row["user_id"], repo, name))
        elif row["merged"] and any(author):
            commits.append((time, *author, repo, name))
        elif row["merged"]:
            merges.append((time, repo, row["number"]))
        elif record["type"] == "PullRequestEvent" and row["action"] == "opened":
            known = authors.get((repo, row["number"]), (None, None))
            authors[repo, row["number"]] = (known[0] or author[0], known[1] or author[1])
    commits = attribute(commits, merges, authors, sightings)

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
