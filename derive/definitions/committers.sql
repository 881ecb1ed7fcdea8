-- Who has committed to which repository, under the login that they last did so with.
-- key: repo_id, committer

SELECT repo_id, user_id, user_login, max(created_at) AS last_commit_at
FROM (
    -- A trimmed push says nothing of its commits, and counts.
    SELECT repo['id'] AS repo_id, actor['id'] AS user_id, actor['login'] AS user_login, created_at
    FROM events
    WHERE type = 'PushEvent'
      AND coalesce(greatest(json_get_int(payload, 'size'), CAST(json_length(payload, 'commits') AS BIGINT),
                            CAST(json_length(payload, 'shas') AS BIGINT)), 1) > 0
    UNION ALL
    SELECT repo_id, author_id AS user_id, author_login AS user_login, created_at FROM pull_requests WHERE merged
)
WHERE repo_id IS NOT NULL AND (user_id IS NOT NULL OR user_login IS NOT NULL)
GROUP BY 1, 2, 3;

-- Timeline events have no user ids. Their login stands for the id that it has elsewhere in the same repository.
WITH known AS (
    SELECT repo_id, user_login, last_commit_at,
           coalesce(user_id, min(user_id) OVER (PARTITION BY repo_id, user_login)) AS user_id
    FROM partials
)
SELECT repo_id, coalesce(CAST(user_id AS VARCHAR), '@' || user_login) AS committer, max(user_id) AS user_id,
       last_value(user_login ORDER BY last_commit_at, user_login) FILTER (WHERE user_login IS NOT NULL) AS user_login,
       max(last_commit_at) AS last_commit_at
FROM known
GROUP BY 1, 2;
