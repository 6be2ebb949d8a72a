//! A session's data: the part that whoever has the ID may use, and the part that only a backend may.
//!
//! Version 1 is the public JSON alone. Version 2 is a mark, the private JSON, the mark again and the public JSON.
//! JSON cannot contain the mark, so no holder can write version 2, and a node that knows only version 1 shows nothing.

const MARK: char = '\u{1}';

/// The most JSON `private` that a session can carry.
pub(crate) const MAX_PRIVATE_BYTES: usize = 64 * 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Data<'a> {
    pub public: Option<&'a str>,
    pub private: Option<&'a str>,
}

impl<'a> Data<'a> {
    pub fn unpack(stored: Option<&'a str>) -> Self {
        let Some(both) = stored.and_then(|stored| stored.strip_prefix(MARK)) else {
            return Self { public: stored, private: None };
        };
        let (private, public) = both.split_once(MARK).unwrap_or((both, ""));
        Self { public: Some(public).filter(|public| !public.is_empty()), private: Some(private) }
    }

    pub fn pack(self) -> Option<String> {
        match self.private {
            Some(private) => Some(format!("{MARK}{private}{MARK}{}", self.public.unwrap_or_default())),
            None => self.public.map(String::from),
        }
    }
}
