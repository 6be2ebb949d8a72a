//! Writes the cookie that carries a session ID. `credentials` reads it.

use std::time::Duration;

use actix_web::{HttpResponseBuilder, http::header};

use crate::{config::Policy, model::secret::Secret};

/// Browsers keep no cookie for longer.
const LONGEST_COOKIE: Duration = Duration::from_secs(400 * 86_400);

/// Sets the policy's cookie, if it has one. Without an ID, clears it.
pub fn set_cookie(response: &mut HttpResponseBuilder, policy: &Policy, id: Option<&Secret>) {
    let Some(cookie) = &policy.cookie else { return };
    let (value, age) = id
        .map_or(("", 0), |id| (id.expose(), policy.max_lifetime.unwrap_or(LONGEST_COOKIE).as_secs_f64().ceil() as u64));
    let flags =
        [(cookie.secure, "; Secure"), (true, "; HttpOnly")].map(|(is_set, flag)| if is_set { flag } else { "" });
    let mut line =
        format!("{}={value}; Path=/; Max-Age={age}{}; SameSite={:?}", cookie.name, flags.concat(), cookie.same_site);
    line += if cookie.partitioned { "; Partitioned" } else { "" };
    let domain = cookie.domain.as_ref().map(|domain| format!("; Domain={domain}")).unwrap_or_default();
    response.insert_header((header::SET_COOKIE, format!("{line}{domain}")));
}
