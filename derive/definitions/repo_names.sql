-- Each repository's name in its latest event.
-- key: repo_id
-- newer by: last_event_at

SELECT repo['id'] AS repo_id, repo['name'] AS repo_name, max(created_at) AS last_event_at
FROM events
WHERE repo['id'] IS NOT NULL AND repo['name'] NOT IN ('', '/')
GROUP BY 1, 2;

SELECT repo_id, last_value(repo_name ORDER BY last_event_at, repo_name) AS repo_name, max(last_event_at) AS last_event_at
FROM partials
GROUP BY 1;
