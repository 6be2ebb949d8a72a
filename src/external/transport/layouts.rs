//! Puts the formats of `lua/layouts.toml` into the scripts.

use std::{collections::HashMap, sync::LazyLock};

const CALL: &str = "layout('";

static LAYOUTS: LazyLock<HashMap<String, Vec<String>>> = LazyLock::new(|| {
    toml::from_str(include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/lua/layouts.toml"))).expect("a test reads it")
});

/// The names and formats that the argument of `layout` stands for. `None` if it names what does not exist.
fn fields(argument: &str) -> Option<Vec<(&'static str, &'static str)>> {
    let mut all = Vec::new();
    for part in argument.split(' ') {
        let (name, last) = part.split_once(':').map_or((part, None), |(name, last)| (name, Some(last)));
        let mut own = LAYOUTS.get(name)?.iter().map(|field| field.split_once(' ')).collect::<Option<Vec<_>>>()?;
        if let Some(last) = last {
            own.truncate(own.iter().position(|(name, _)| *name == last)? + 1);
        }
        all.extend(own);
    }
    Some(all)
}

/// Replaces each `layout('…')` by its format as a literal.
pub(super) fn fill_in(line: &str) -> String {
    let replace_first = || {
        let (before, call) = line.split_once(CALL)?;
        let (argument, after) = call.split_once("')")?;
        let format: String = fields(argument)?.into_iter().map(|(_, format)| format).collect();
        Some(format!("{before}'>{format}'{}", fill_in(after)))
    };
    replace_first().unwrap_or_else(|| line.into())
}

#[cfg(test)]
pub(crate) mod tests;
