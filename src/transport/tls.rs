//! Which certificate authorities outgoing connections trust: the system's, and `tls.ca_file`.

use std::sync::Arc;

use anyhow::Context;
use rustls::{
    ClientConfig, RootCertStore,
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, pem::PemObject},
};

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
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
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

    /// An HTTP client that follows no redirect, so that a signed body goes only where it was meant to.
    pub fn http(&self) -> reqwest::ClientBuilder {
        reqwest::Client::builder()
            .use_preconfigured_tls((*self.client).clone())
            .redirect(reqwest::redirect::Policy::none())
            .user_agent(concat!("homeward/", env!("CARGO_PKG_VERSION")))
    }
}
