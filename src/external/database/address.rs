//! A `postgres_url`, with libpq's settings for TLS, which the driver does not know.

use std::{path::Path, sync::Arc};

use anyhow::{Context, bail};
use percent_encoding::percent_decode_str;
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};
use tokio_postgres::config::SslMode;

use super::verifier::{Checks, Verifier};
use crate::{config::read_text, external::transport::tls::Trust};

#[derive(Default)]
struct TlsSettings {
    mode: Option<String>,
    authority: Option<String>,
    certificate: Option<String>,
    key: Option<String>,
}

impl TlsSettings {
    /// Says whether the setting is one of these.
    fn take(&mut self, name: &str, value: String) -> bool {
        let slot = match name {
            "sslmode" => &mut self.mode,
            "sslrootcert" => &mut self.authority,
            "sslcert" => &mut self.certificate,
            "sslkey" => &mut self.key,
            _ => return false,
        };
        *slot = Some(value).filter(|value| !value.is_empty());
        true
    }
}

pub(super) fn read(url: &str, trust: &Trust) -> anyhow::Result<(tokio_postgres::Config, ClientConfig)> {
    let mut tls = TlsSettings::default();
    let rest = if url.starts_with("postgres://") || url.starts_with("postgresql://") {
        take_from_url(url, &mut tls)
    } else {
        take_from_words(url, &mut tls)
    };
    let mut config: tokio_postgres::Config = rest.parse()?;
    let own_authority = tls.authority.as_deref().filter(|path| *path != "system");
    let usual = if tls.authority.as_deref() == Some("system") { "verify-full" } else { "prefer" };
    let (mode, checks) = match (tls.mode.as_deref().unwrap_or(usual), own_authority) {
        ("disable", _) => (SslMode::Disable, Checks::Nothing),
        // Whoever could forge a certificate could as well say that the server has no TLS.
        ("allow" | "prefer", None) => (SslMode::Prefer, Checks::Nothing),
        ("allow" | "prefer", Some(_)) => (SslMode::Prefer, Checks::Authority),
        ("no-verify", _) => (SslMode::Require, Checks::Nothing),
        ("require", Some(_)) | ("verify-ca", _) => (SslMode::Require, Checks::Authority),
        ("require" | "verify-full", _) => (SslMode::Require, Checks::AuthorityAndName),
        (other, _) => {
            bail!("sslmode={other} is not disable, allow, prefer, no-verify, require, verify-ca or verify-full")
        }
    };
    config.ssl_mode(mode);
    // The driver's TLS needs a host, where libpq's makes do with the address.
    if config.get_hosts().is_empty() {
        config.get_hostaddrs().to_vec().iter().for_each(|address| _ = config.host(address.to_string()));
    }
    if config.get_application_name().is_none() {
        config.application_name("homeward");
    }
    let mut client = match (&tls.certificate, &tls.key) {
        (Some(certificate), Some(key)) => trust.with_identity(Path::new(certificate), Path::new(key))?,
        (None, None) => (*trust.client).clone(),
        _ => bail!("sslcert and sslkey go together"),
    };
    let (mut roots, pem) = match own_authority {
        Some(path) => (RootCertStore::empty(), read_text(Path::new(path)).context("sslrootcert")?.into_bytes()),
        None => (Trust::system_roots(), trust.own.clone().unwrap_or_default()),
    };
    let named: Vec<_> = CertificateDer::pem_slice_iter(&pem).flatten().collect();
    if roots.add_parsable_certificates(named.iter().cloned()).0 == 0 && own_authority.is_some() {
        bail!("sslrootcert holds no PEM certificate");
    }
    let algorithms = client.crypto_provider().signature_verification_algorithms;
    client.dangerous().set_certificate_verifier(Arc::new(Verifier { checks, roots, named, algorithms }));
    Ok((config, client))
}

fn take_from_url(url: &str, tls: &mut TlsSettings) -> String {
    // The driver allows a `?` in the password.
    let host = url.find('@').unwrap_or(0);
    let Some((address, query)) = url[host..].find('?').map(|mark| url.split_at(host + mark + 1)) else {
        return url.into();
    };
    let is_taken = |pair: &str, tls: &mut TlsSettings| {
        pair.split_once('=')
            .is_some_and(|(name, value)| tls.take(name, percent_decode_str(value).decode_utf8_lossy().trim().into()))
    };
    format!("{address}{}", query.split('&').filter(|pair| !is_taken(pair, tls)).collect::<Vec<_>>().join("&"))
}

/// The form `host=db sslmode='verify-full'`.
fn take_from_words(mut text: &str, tls: &mut TlsSettings) -> String {
    let mut kept = String::new();
    while let Some((name, rest)) = text.split_once('=') {
        let (value, rest) = first_word(rest.trim_start());
        if !tls.take(name.trim(), value) {
            kept += &text[..text.len() - rest.len()];
        }
        text = rest;
    }
    kept + text
}

/// A value without its quotes and backslashes, and what follows it.
fn first_word(text: &str) -> (String, &str) {
    let is_quoted = text.starts_with('\'');
    let mut value = String::new();
    let mut chars = text[usize::from(is_quoted)..].chars();
    loop {
        let rest = chars.as_str();
        match chars.next() {
            Some('\\') => value.extend(chars.next()),
            Some('\'') if is_quoted => return (value, chars.as_str()),
            Some(other) if is_quoted || !other.is_whitespace() => value.push(other),
            _ => return (value, rest),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_settings_for_tls_are_taken_out() {
        let mut tls = TlsSettings::default();
        let rest = take_from_words(
            r"password='a sslmode=\' b' sslrootcert = '/my ca.pem' host=db sslmode=verify-ca",
            &mut tls,
        );
        assert_eq!(rest, r"password='a sslmode=\' b' host=db");
        assert_eq!([tls.mode.as_deref(), tls.authority.as_deref()], [Some("verify-ca"), Some("/my ca.pem")]);
        let rest = take_from_url("postgres://u:p?w@db/x?sslrootcert=%2Fca.pem&port=1&sslmode=require", &mut tls);
        assert_eq!(rest, "postgres://u:p?w@db/x?port=1");
        assert_eq!([tls.mode.as_deref(), tls.authority.as_deref()], [Some("require"), Some("/ca.pem")]);
    }
}
