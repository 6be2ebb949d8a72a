//! Requests of a player, which carry playback tokens.

use super::{Answer, Client, json, send, token};

pub const PLAYBACK_HEADER: &str = "homeward-playback-token";
pub const PLAYBACK_KEY: &str = "000102030405060708090a0b0c0d0e0f";

/// Gives a policy playback tokens. `more` is further settings, each after a comma.
pub fn playback(policy: &str, format: &str, more: &str) -> String {
    format!("policies.{policy}.playback = {{ format = '{format}', key = '{PLAYBACK_KEY}'{more} }}\n")
}

/// A token of an account that may have two devices, and may watch `path`.
pub fn viewer(name: impl ToString, path: &str) -> String {
    token(json!({ "sub": name.to_string(), "plan": "standard", "playback_path": path }))
}

impl Answer {
    /// A start's or a heartbeat's, and empty if it has none.
    pub fn playback_token(&self) -> String {
        [self.find_field("playback_token").unwrap_or_default(), self.header(PLAYBACK_HEADER)].concat()
    }
}

impl Client {
    /// A heartbeat that presents a playback token.
    pub async fn present(&self, session: &Answer, playback_token: &str) -> Answer {
        let request = self.request("POST /sessions/heartbeat").header("homeward-session", session.id());
        send(request.header(PLAYBACK_HEADER, playback_token)).await
    }

    /// The next playback token.
    pub async fn renew(&self, session: &Answer, playback_token: &str) -> String {
        let next = self.present(session, playback_token).await.is(204).playback_token();
        assert!(!next.is_empty() && next != playback_token, "{next:?}");
        next
    }
}
