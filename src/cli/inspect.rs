//! `homeward inspect`

use anyhow::{Context, ensure};
use serde_json::json;

use super::Common;
use crate::model::session_id::{FORMAT, SessionId};

pub fn run(mut text: String, common: &Common) -> anyhow::Result<()> {
    if text == "-" {
        text = std::io::read_to_string(std::io::stdin())?;
    }
    let config = common.source().load()?;
    let id = SessionId::decode_unverified(text.trim()).context("this is not a session ID, or it is cut short")?;
    let valid = SessionId::verify(text.trim(), &config.session_keys).is_some();
    let policy = config
        .policy_tagged(id.pool.policy)
        .map_or_else(|| format!("unknown ({})", id.pool.policy), |policy| policy.name.clone());
    let fields = [
        ("valid", json!(valid)),
        ("format", json!(FORMAT)),
        ("home_region", json!(id.pool.home)),
        ("policy", json!(policy)),
        ("owner_digest", json!(id.pool.owner)),
        ("handle", json!(id.handle)),
        ("generation", json!(id.generation)),
        ("minted_at", json!(id.handle.minted_at().rfc3339())),
    ];
    let lines: Vec<_> =
        fields.iter().map(|(name, value)| format!("{name:<13} {}", value.to_string().trim_matches('"'))).collect();
    common.print(&indexmap::IndexMap::from(fields), lines.join("\n"))?;
    ensure!(valid, "none of secrets.session_keys signed this ID");
    Ok(())
}
