//! The built-in views of the events table, whose columns mean the same in every period of the archive.

/// The version of the views' definitions. Raise it when a view gives other rows, so that derived tables are rebuilt.
pub const VIEWS_VERSION: u32 = 1;

/// Each view's name and SQL. In a user's statement, a table of the same name in the lake takes precedence over a view.
pub(super) const VIEWS: [(&str, &str); 4] = [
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
        // Before 2012, the payload of a closed pull request does not say whether it was merged. In the trimmed
        // payloads of recent events, a pull request has no title, and a merge is an action of its own.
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

/// Whether `name` is that of a built-in view.
pub fn is_view(name: &str) -> bool {
    view_sql(name).is_some()
}

pub(super) fn view_sql(name: &str) -> Option<&'static str> {
    VIEWS.into_iter().find(|(view, _)| *view == name).map(|(_, sql)| sql)
}
