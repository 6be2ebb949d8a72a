//! Whose status and which conversations a user may see: by the token, or by the customer's backend.

use std::{collections::HashSet, time::Duration};

use serde::Serialize;
use serde_json::{Value, json};
use url::Url;

use super::Presence;
use crate::{
    auth::Claims,
    events::webhooks::signed,
    external::transport::http::bounded_body,
    model::{
        names::{Handle, Owner},
        operation::Fault,
        secret::Secret,
        text,
    },
};

const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_ANSWER_BYTES: usize = 2 * 1024 * 1024;
/// From one node.
pub(super) const CALLS_AT_ONCE: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Sight {
    Presence,
    Conversation,
}

/// A user and the token that says so.
pub struct Viewer {
    pub user: Owner,
    pub claims: Claims,
}

impl Presence {
    /// Splits `ids` into those that are allowed and those that are not.
    pub async fn sort_by_access(
        &self,
        viewer: &Viewer,
        sight: Sight,
        ids: Vec<Owner>,
    ) -> Result<(Vec<Owner>, Vec<Owner>), Fault> {
        let is_self = |id: &Owner| sight == Sight::Presence && *id == viewer.user;
        let url = self.hub.services.config().sockets.authorize_url.clone();
        let listed = match url {
            Some(_) if ids.iter().all(is_self) => Vec::new(),
            Some(url) => self.ask_backend(url, &viewer.user, sight, &ids).await.map_err(|cause| {
                tracing::warn!("sockets.authorize_url gave no answer: {cause}");
                Fault::BackendUnavailable
            })?,
            None => viewer.claims.list(if sight == Sight::Presence { "watch" } else { "conversations" }),
        };
        let listed: HashSet<String> = listed.into_iter().collect();
        Ok(ids.into_iter().partition(|id| is_self(id) || listed.contains("*") || listed.contains(id.as_str())))
    }

    async fn ask_backend(&self, url: Url, user: &Owner, sight: Sight, ids: &[Owner]) -> Result<Vec<String>, String> {
        // After a node's restart all its clients ask at once.
        let _turn =
            tokio::time::timeout(TIMEOUT, self.backend_permits.acquire()).await.map_err(|_| "it is too far behind")?;
        let request = self.client.post(url).timeout(TIMEOUT);
        let body = json!({ "user_id": user, "kind": sight, "ids": ids });
        let request = match self.hub.services.config().sockets.authorize_secret.as_ref().and_then(Secret::webhook_key) {
            Some(key) => signed(request, &key, &format!("authorize_{}", Handle::mint()), body.to_string().into()),
            None => request.json(&body),
        };
        match bounded_body(request, MAX_ANSWER_BYTES).await? {
            (status, _) if matches!(status.as_u16(), 401 | 403) => Ok(Vec::new()),
            (status, _) if !status.is_success() => Err(format!("it answered {status}")),
            // Read as claims are, so that IDs may be numbers here too.
            (_, body) => {
                let answer: Claims =
                    serde_json::from_str(&text::decode(&body)?).map_err(|_| "it answered no JSON object")?;
                let is_readable =
                    answer.get::<Value>("allowed").is_some_and(|allowed| !allowed.is_boolean() && !allowed.is_object());
                is_readable.then(|| answer.list("allowed")).ok_or_else(|| "its answer has no list `allowed`".into())
            }
        }
    }
}
