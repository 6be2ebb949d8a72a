//! Which certificate authorities outgoing connections trust: the system's, and `tls.ca_file`.

use std::{path::Path, sync::Arc};

use anyhow::Context;
use rustls::{
    ClientConfig, RootCertStore,
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::{CertifiedKey, SingleCertAndKey},
};

use super::addresses::SystemResolver;
use crate::config;

#[derive(Clone)]
pub struct Trust {
    pub client: Arc<ClientConfig>,
    /// The PEM text of `tls.ca_file`.
    pub own: Option<Vec<u8>>,
}

impl Trust {
    pub fn load(settings: &config::Tls) -> anyhow::Result<Self> {
        // Dependencies bring two providers, and rustls refuses to guess. A second call changes nothing.
        let _ = default_provider().install_default();
        let mut roots = Self::system_roots();
        let own = settings.ca_file.as_deref().map(config::read_text).transpose()?.map(String::into_bytes);
        if let Some(pem) = &own {
            let certificates: Vec<_> =
                CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>().context("tls.ca_file")?;
            anyhow::ensure!(
                roots.add_parsable_certificates(certificates).0 > 0,
                "tls.ca_file holds no PEM certificate"
            );
        }
        let builder =
            ClientConfig::builder_with_provider(default_provider().into()).with_safe_default_protocol_versions()?;
        Ok(Self { client: builder.with_root_certificates(roots).with_no_client_auth().into(), own })
    }

    pub(crate) fn system_roots() -> RootCertStore {
        let mut roots = RootCertStore::empty();
        #[cfg(test)]
        if crate::sim::seams::is_on() {
            return roots;
        }
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        roots
    }

    /// The same trust, for a client that shows a certificate.
    pub(crate) fn with_identity(&self, certificate: &Path, key: &Path) -> anyhow::Result<ClientConfig> {
        let certificates = config::read_text(certificate)?;
        let private = config::read_text(key)?;
        let (certificate, key) = (certificate.display(), key.display());
        let chain: Vec<_> = CertificateDer::pem_slice_iter(certificates.as_bytes()).flatten().collect();
        anyhow::ensure!(!chain.is_empty(), "{certificate} holds no PEM certificate");
        let private = PrivateKeyDer::from_pem_slice(private.as_bytes())
            .map_err(|_| anyhow::anyhow!("{key} holds no PEM private key that is free of a passphrase"))?;
        let identity = CertifiedKey::from_der(chain, private, &default_provider())
            .with_context(|| format!("{key} cannot be used with {certificate}"))?;
        let mut client = (*self.client).clone();
        client.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(identity));
        Ok(client)
    }

    /// An HTTP client that follows no redirect, so that a signed body goes only where it was meant to.
    pub fn http(&self) -> reqwest::ClientBuilder {
        reqwest::Client::builder()
            .use_preconfigured_tls((*self.client).clone())
            .dns_resolver(Arc::new(SystemResolver))
            .redirect(reqwest::redirect::Policy::none())
            .user_agent(concat!("homeward/", env!("CARGO_PKG_VERSION")))
    }
}
