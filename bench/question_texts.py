"""The SQL of the benchmark `questions`: what people commonly ask of GH Archive.

Every engine has the events in a table or view `activity`. `{repo}` and `{user}` stand for a busy repository and user,
and `{unnest}` for the engine's function that turns a list into rows.
"""

IS_STAR = "event_type = 'WatchEvent'"
IS_PUSH = "event_type = 'PushEvent'"
OPENS_PULL_REQUEST = "event_type = 'PullRequestEvent' AND action = 'opened'"

_EVERY_GROUP = "GROUP BY 1 ORDER BY 1"
_TOP_GROUPS = "GROUP BY 1 ORDER BY n DESC, 1 LIMIT 20"
_COUNT_BY_REPO = "SELECT repo_name, count(*) AS n FROM activity"
_COUNT_BY_TYPE = "SELECT event_type, count(*) AS n FROM activity"

QUESTIONS = {
    "events by type": f"{_COUNT_BY_TYPE} {_EVERY_GROUP}",
    "most starred": f"{_COUNT_BY_REPO} WHERE {IS_STAR} {_TOP_GROUPS}",
    "most starred in a week": f"""
        {_COUNT_BY_REPO}
        WHERE {IS_STAR} AND created_at >= '2016-01-08 00:00:00' AND created_at < '2016-01-15 00:00:00' {_TOP_GROUPS}""",
    "one repository's stars by day": f"""
        SELECT CAST(created_at AS DATE) AS d, count(*) AS n FROM activity
        WHERE {IS_STAR} AND repo_name = '{{repo}}' {_EVERY_GROUP}""",
    "one repository's events": f"""
        SELECT event_type, count(*) AS n, count(DISTINCT user_login) AS u FROM activity
        WHERE repo_name = '{{repo}}' {_EVERY_GROUP}""",
    "one owner's repositories": f"{_COUNT_BY_REPO} WHERE repo_name LIKE 'google/%' {_TOP_GROUPS}",
    "one user's events": f"{_COUNT_BY_TYPE} WHERE user_login = '{{user}}' {_EVERY_GROUP}",
    "also starred": f"""
        {_COUNT_BY_REPO}
        WHERE {IS_STAR} AND user_login IN (SELECT user_login FROM activity WHERE {IS_STAR} AND repo_name = '{{repo}}')
        {_TOP_GROUPS}""",
    "users in all": "SELECT count(DISTINCT user_login) AS n FROM activity",
    "busiest pushers": f"""
        SELECT user_login, count(*) AS n, count(DISTINCT repo_name) AS r FROM activity WHERE {IS_PUSH} {_TOP_GROUPS}""",
    "commits by branch": f"SELECT ref, sum(push_size) AS n FROM activity WHERE {IS_PUSH} {_TOP_GROUPS}",
    "forks against stars": f"""
        SELECT repo_name, sum(CASE WHEN event_type = 'ForkEvent' THEN 1 ELSE 0 END) AS n, count(*) AS a FROM activity
        WHERE event_type IN ('ForkEvent', 'WatchEvent') {_TOP_GROUPS}""",
    "pull request authors": f"""
        SELECT repo_name, count(DISTINCT user_login) AS n FROM activity WHERE {OPENS_PULL_REQUEST} {_TOP_GROUPS}""",
    "lines by language": f"""
        SELECT language, sum(additions) AS n, sum(deletions) AS d FROM activity
        WHERE {OPENS_PULL_REQUEST} AND language <> '' {_TOP_GROUPS}""",
    "issues by action": f"SELECT action, count(*) AS n FROM activity WHERE event_type = 'IssuesEvent' {_EVERY_GROUP}",
    "longest threads": """
        SELECT repo_name, number, count(*) AS n FROM activity WHERE event_type = 'IssueCommentEvent'
        GROUP BY 1, 2 ORDER BY n DESC, 1, 2 LIMIT 20""",
    "labels": f"""
        SELECT label, count(*) AS n
        FROM (SELECT {{unnest}}(labels) AS label FROM activity WHERE event_type = 'IssuesEvent') AS l {_TOP_GROUPS}""",
    "a word in any text": f"{_COUNT_BY_REPO} WHERE body ILIKE '%docker%' {_TOP_GROUPS}",
}
