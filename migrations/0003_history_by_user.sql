-- Finds a person's events in other owners' pools, so that erasing them reads no whole table.
CREATE INDEX IF NOT EXISTS homeward_events_by_user ON homeward_events ((event#>>'{data,user}'))
    WHERE event#>>'{data,user}' IS NOT NULL;
