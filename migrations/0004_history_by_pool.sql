-- Finds a pool's last event in each home before a time, so that a report reads only the days that it covers.
CREATE INDEX IF NOT EXISTS homeward_events_by_pool
    ON homeward_events (owner, policy, (event#>>'{data,home_region}'), at) WHERE policy IS NOT NULL;
