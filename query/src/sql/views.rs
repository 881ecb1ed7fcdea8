//! Views of the events table that read the same in every period of the archive.

/// Goes up when a view gives other rows, so that the tables derived through it are rebuilt.
pub(crate) const VIEW_RULES: u32 = 1;

/// Each view's name and definition. A table of the same name comes first.
pub(crate) const VIEWS: [(&str, &str); 4] = [
    (
        "events_flat",
        "SELECT id AS event_id, type AS event_type, created_at,
                actor['id'] AS user_id, actor['login'] AS user_login,
                repo['id'] AS repo_id, repo['name'] AS repo_name, org['login'] AS org_login,
                archive_date, archive_hour, seq
         FROM events",
    ),
    (
        "commits",
        "SELECT event_id, created_at, user_id, user_login, repo_id, repo_name, ref,
                pushed['sha'] AS sha, pushed['author_name'] AS author_name, pushed['author_email'] AS author_email,
                pushed['message'] AS message, pushed['is_distinct'] AS is_distinct, pushed['position'] AS position,
                archive_date, archive_hour, seq
         FROM (SELECT id AS event_id, created_at, actor['id'] AS user_id, actor['login'] AS user_login,
                      repo['id'] AS repo_id, repo['name'] AS repo_name, json_get_str(payload, 'ref') AS ref,
                      unnest(push_commits(payload)) AS pushed, archive_date, archive_hour, seq
               FROM events WHERE type = 'PushEvent')",
    ),
    (
        // Before 2012 a closed pull request says nothing of a merge. Since payloads are trimmed it has no
        // title, and a merge is an action of its own.
        "pull_requests",
        "SELECT id AS event_id, created_at, actor['id'] AS user_id, actor['login'] AS user_login,
                repo['id'] AS repo_id, repo['name'] AS repo_name,
                json_get_str(payload, 'action') AS action,
                coalesce(json_get_int(payload, 'number'), json_get_int(payload, 'pull_request', 'number')) AS number,
                json_get_str(payload, 'pull_request', 'title') AS title,
                json_get_int(payload, 'pull_request', 'user', 'id') AS author_id,
                json_get_str(payload, 'pull_request', 'user', 'login') AS author_login,
                CASE json_get_str(payload, 'action')
                    WHEN 'merged' THEN true
                    WHEN 'closed' THEN coalesce(
                        json_get_bool(payload, 'pull_request', 'merged'),
                        CASE WHEN NOT json_contains(payload, 'pull_request', 'title')
                                  AND json_contains(payload, 'pull_request', 'base') THEN false END)
                    ELSE false
                END AS merged,
                archive_date, archive_hour, seq
         FROM events WHERE type = 'PullRequestEvent'",
    ),
    (
        "stars",
        "SELECT id AS event_id, created_at, actor['id'] AS user_id, actor['login'] AS user_login,
                repo['id'] AS repo_id, repo['name'] AS repo_name, archive_date, archive_hour, seq
         FROM events WHERE type = 'WatchEvent'",
    ),
];
