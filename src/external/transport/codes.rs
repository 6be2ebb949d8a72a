//! The codes that Rust and the scripts share. A script names one, as in `Reason.Evicted`, and gets it as a literal.
//!
//! `has_flag(flags, Flag.Group)` likewise becomes plain arithmetic on a variable of that name.

use std::{cmp::Reverse, sync::LazyLock};

use crate::{
    config::{AtLimit, rules},
    model::{
        attributes,
        event::{self, Kind},
        session::{EVICTED_BY_RULE, Flag, Reason},
    },
};

fn text(bytes: impl IntoIterator<Item = u8>) -> String {
    format!("'{}'", bytes.into_iter().map(|byte| format!("\\{byte:03}")).collect::<String>())
}

/// The longest name comes first, since one may begin with another.
static CODES: LazyLock<Vec<(String, String)>> = LazyLock::new(|| {
    let finals = Reason::ALL.into_iter().filter(|reason| reason.is_final()).map(|reason| reason as u8);
    let single = [
        ("Reason.EvictedByRule", text([EVICTED_BY_RULE])),
        ("Reason.FINAL", text(finals.chain([EVICTED_BY_RULE]))),
        ("Event.FORMAT", event::FORMAT.to_string()),
        ("Rule.MOST_SLOTS", rules::MOST_SLOTS.to_string()),
    ];
    let mut all = Vec::from(single.map(|(name, code)| (name.to_owned(), code)));
    all.extend(Reason::ALL.map(|reason| (format!("Reason.{reason:?}"), text([reason as u8]))));
    all.extend(Kind::ALL.map(|kind| (format!("Event.{kind:?}"), (kind as u8).to_string())));
    all.extend(rules::Kind::ALL.map(|kind| (format!("Rule.{kind:?}"), (kind as u8).to_string())));
    all.extend(
        [AtLimit::EvictOldest, AtLimit::Reject].map(|way| (format!("AtLimit.{way:?}"), (way as u8).to_string())),
    );
    all.extend(attributes::OF_SCRIPTS.map(|(name, key)| (format!("Attribute.{name}"), text(key.bytes()))));
    for (flag, bit) in Flag::ALL.map(|flag| (flag, flag as u16)) {
        all.push((format!("Flag.{flag:?}"), bit.to_string()));
        all.push((format!("has_flag(flags, Flag.{flag:?})"), format!("(flags % {} >= {bit})", 2 * bit)));
    }
    all.sort_by_key(|(name, _)| Reverse(name.len()));
    all
});

pub(super) fn fill_in(source: String) -> String {
    CODES.iter().fold(source, |source, (name, code)| source.replace(name, code))
}

#[cfg(test)]
mod tests {
    use super::{super::layouts::tests::scripts, fill_in};

    #[test]
    fn scripts_name_only_codes_that_exist() {
        for (path, text) in scripts() {
            let text = fill_in(text);
            for name in ["AtLimit.", "Attribute.", "Event.", "Flag.", "Reason.", "Rule.", "has_flag("] {
                assert!(!text.contains(name), "lua/{path} has an unknown {name}");
            }
        }
    }

    /// They are stored.
    #[test]
    fn released_codes_stay_as_they_are() {
        assert!(super::Reason::ALL.iter().all(|reason| *reason as u8 != super::EVICTED_BY_RULE));
        let filled = |names: &str| fill_in(names.into());
        assert_eq!(filled("Flag.Data Flag.Login Flag.Waiting Event.Started Event.Borrowed"), "1 8 128 1 10");
        assert_eq!(filled("Reason.Evicted Reason.Shared Reason.EvictedByRule"), r"'\001' '\009' '\010'");
        assert_eq!(filled("Attribute.TITLE Attribute.MACHINE Attribute.UNRULED"), r"'' '\001' '\004'");
    }
}
