//! The names by which a setting is given outside the file.

/// What an environment variable begins with.
pub(super) const PREFIX: &str = "HOMEWARD__";
/// The settings that `_file` may be appended to.
pub(super) const FROM_FILE: [&str; 12] = [
    "key",
    "authorize_secret",
    "session_keys",
    "peer_keys",
    "certificate_keys",
    "admin_token",
    "hs256_secret",
    "secret",
    "password",
    "etcd_password",
    "redis_url",
    "postgres_url",
];
