"""Typical queries on GH Archive, in SQL that both ghlake and DuckDB accept. The tests also check their answers."""

WITHOUT_PAYLOAD = {
    "events by type": "SELECT type, count(*) AS n FROM events GROUP BY 1 ORDER BY 2 DESC, 1",
    "most starred": """SELECT repo.name AS name, count(*) AS n FROM events WHERE type = 'WatchEvent'
                       GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 20""",
    "most active users": """SELECT actor.login AS login, count(*) AS n FROM events
                            GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 20""",
    "users by hour": """SELECT CAST(extract(hour FROM created_at) AS INT) AS h, count(DISTINCT actor.login) AS n
                        FROM events GROUP BY 1 ORDER BY 1""",
    "one repository": """SELECT type, count(*) AS n FROM events
                         WHERE repo.name IN ('FreeCodeCamp/FreeCodeCamp', 'org-1/project-1') GROUP BY 1 ORDER BY 1""",
    "organisations' repositories": """SELECT org.login AS login, count(DISTINCT repo.id) AS n FROM events
                                      WHERE org.login IS NOT NULL GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 20""",
}

WITH_PAYLOAD = {
    "issue actions": """SELECT payload->>'action' AS action, count(*) AS n FROM events WHERE type = 'IssuesEvent'
                        GROUP BY 1 ORDER BY 1""",
    "pull request languages": """SELECT payload->>'$.pull_request.base.repo.language' AS language, count(*) AS n
                                 FROM events WHERE type = 'PullRequestEvent' GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 20""",
    "commits by branch": """SELECT payload->>'ref' AS ref, CAST(sum(CAST(payload->>'size' AS BIGINT)) AS BIGINT) AS n
                            FROM events WHERE type = 'PushEvent' GROUP BY 1 ORDER BY 2 DESC NULLS LAST, 1 LIMIT 20""",
    "text search": "SELECT count(*) AS n FROM events WHERE CAST(payload AS VARCHAR) LIKE '%README%'",
}
