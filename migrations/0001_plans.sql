-- What each plan allows under each policy, and which plan each owner has.
CREATE TABLE homeward_plans (
    name text NOT NULL,
    policy text NOT NULL,
    session_limit integer NOT NULL CHECK (session_limit BETWEEN 0 AND 1000000),
    PRIMARY KEY (name, policy)
);

CREATE TABLE homeward_subscriptions (
    owner text PRIMARY KEY,
    plan text NOT NULL,
    expires_at timestamptz
);
