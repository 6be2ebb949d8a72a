//! A policy's `login_url`, and the addresses to which a browser may be sent back after it.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use url::Url;

use super::Policy;

const PLACEHOLDER: &str = "{return_to}";
/// A longer address would not fit a proxy's buffer for headers once it is escaped.
const LONGEST_RETURN: usize = 1024;

/// With all that is not ASCII, what a `Location` header or an HTML attribute cannot carry.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'\'').add(b'<').add(b'>').add(b'`');

/// Browsers drop tabs and newlines from an address, and read a backslash as a slash.
fn is_literal(address: &str) -> bool {
    address.chars().all(|c| !c.is_control() && c != '\\')
}

fn is_path(address: &str) -> bool {
    address.starts_with('/') && !address.starts_with("//")
}

/// An app may decode or tidy a path before it redirects, and must not get `//host` from that.
fn stays_a_path(address: &str) -> bool {
    let path = percent_decode_str(address.split(['?', '#']).next().unwrap_or_default()).decode_utf8_lossy();
    is_path(&path) && is_literal(&path) && path.split('/').all(|segment| !matches!(segment, "." | ".."))
}

fn web_url(address: &str) -> Option<Url> {
    let is_plain = |url: &Url| url.username().is_empty() && url.password().is_none();
    Url::parse(address).ok().filter(|url| matches!(url.scheme(), "http" | "https") && is_plain(url))
}

pub(super) fn is_login_url(text: &str) -> bool {
    let bare = text.replace(&format!("={PLACEHOLDER}"), "=");
    let is_sendable = bare.bytes().all(|byte| byte.is_ascii_graphic() && !b"{}\\".contains(&byte));
    is_sendable && (is_path(&bare) || web_url(&bare).is_some())
}

impl Policy {
    /// The address, if it is a path, or on the login page's host, or on one that gets the policy's cookie.
    pub(crate) fn safe_return(&self, address: &str) -> Option<String> {
        let escaped = utf8_percent_encode(address, ESCAPED).to_string();
        if escaped.len() > LONGEST_RETURN || !is_literal(address) {
            return None;
        } else if is_path(address) {
            return stays_a_path(address).then_some(escaped);
        }
        let url = web_url(address)?;
        let host = url.host_str()?;
        let is_login_host =
            self.login_url.as_deref().and_then(web_url).is_some_and(|page| page.host_str() == Some(host));
        let domain = self.cookie.as_ref().and_then(|cookie| cookie.domain.as_deref());
        let gets_cookie = domain.is_some_and(|domain| {
            format!(".{host}").ends_with(&format!(".{}", domain.trim_matches('.').to_lowercase()))
        });
        (is_login_host || gets_cookie).then(|| url.into())
    }

    /// Where to send a browser that asked `origin` for `path`, and is not logged in.
    pub(crate) fn login_location(&self, origin: Option<&str>, path: Option<&str>) -> Option<String> {
        let page = self.login_url.as_deref()?;
        let path =
            path.filter(|path| is_path(path)).and_then(|path| self.safe_return(path)).unwrap_or_else(|| "/".into());
        let whole = origin.filter(|_| !is_path(page)).and_then(|origin| self.safe_return(&format!("{origin}{path}")));
        let escaped: String = form_urlencoded::byte_serialize(whole.unwrap_or(path).as_bytes()).collect();
        if page.contains(PLACEHOLDER) {
            return Some(page.replace(PLACEHOLDER, &escaped));
        }
        let (page, fragment) = page.split_at(page.find('#').unwrap_or(page.len()));
        let separator = if page.contains('?') { '&' } else { '?' };
        Some(format!("{page}{separator}return_to={escaped}{fragment}"))
    }
}
