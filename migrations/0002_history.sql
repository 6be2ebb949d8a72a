-- One row for each event. Events arrive at least once, and the primary key keeps each once.
CREATE TABLE homeward_events (
    id text PRIMARY KEY,
    type text NOT NULL,
    at timestamptz NOT NULL,
    owner text NOT NULL,
    policy text,
    handle text,
    reason text,
    event jsonb NOT NULL
);

CREATE INDEX homeward_events_by_owner ON homeward_events (owner, at);
CREATE INDEX homeward_events_by_handle ON homeward_events (handle) WHERE handle IS NOT NULL;
CREATE INDEX homeward_events_by_time ON homeward_events (at);
